"""Our Fourier transform against NumPy's, and the cache of compiled code."""

import os
import re
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from hypothesis import given, settings

import magpie_est
from magpie_est.engines.kernels.compare import correct
from magpie_est.engines.kernels.fft import make_axis, radices, transform
from magpie_est.engines.kernels.fields import Field
from magpie_est.engines.kernels.jit import entry
from tests.helpers import run_python
from tests.strategies import generators


@entry
def run(plan, line, forward):
    transform(plan, line, forward)


def test_only_a_large_prime_factor_needs_rocket_fft():
    assert [size for size in range(1, 140) if radices(size) is None] == [131, 137, 139]


@pytest.mark.parametrize(("dtype", "limit"), [(np.complex64, 1e-6), (np.complex128, 1e-13)])
@settings(max_examples=3)
@given(rng=generators)
def test_every_side_agrees_with_numpy_there_and_back(dtype, limit, rng):
    for size in range(1, 513):
        axis, line = make_axis(size, dtype), Field(1, size, dtype)
        parts = line.values[0, :size]
        parts[...] = rng.normal(size=parts.shape)
        start = parts[:, 0] + 1j * parts[:, 1].astype(float)
        for forward, expected in (
            (True, np.fft.fft(start, axis=0)[axis.frequencies]),
            (False, size * start),
        ):
            run(axis.plan, line, forward)
            error = np.linalg.norm(parts[:, 0] + 1j * parts[:, 1] - expected)
            assert error < limit * np.linalg.norm(expected), size


def test_a_changed_kernel_is_never_served_from_the_cache(tmp_path):
    package, ignored = tmp_path / "magpie_est", shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(magpie_est.__file__).parent, package, ignore=ignored)
    script = (
        "import numpy as np; from magpie_est.engines.kernels.gate import stamp_maximum as f; "
        "best = np.full((1, 1), 2.0); f(np.ones((1, 1)), np.zeros((1, 2), int), 1, best); "
        "print(best.item(), len(f.stats.cache_hits))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def outcome():
        return run_python("-c", script, cwd=tmp_path, env=environment).stdout.split()

    assert (outcome(), outcome()) == (["2.0", "0"], ["2.0", "1"])
    other = package / "engines" / "kernels" / "packs.py"  # not the file of the cached function
    other.write_text(other.read_text().replace('fcmp_ordered("<"', 'fcmp_ordered(">"'))
    assert outcome() == ["1.0", "0"]


def test_a_caller_keeps_no_second_copy_of_a_kernel():
    """Or the run that compiles would differ in its last bits from those that load the cache."""
    caller = numba.njit(lambda n, real, wave: correct(n, real, real, 1.0, wave))
    caller(4, Field(1, 4, np.float32), Field(2, 4, np.complex64))
    (code,) = caller.inspect_llvm().values()
    assert "fmul" in code and not re.search(r"^define.*7kernels", code, re.MULTILINE)
