"""`magpie doctor`: a text for a bug report."""

import argparse
import platform
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import joblib
import numpy as np

from ..datasets import make_scan
from ..engines.devices import count_gpus, mover
from ..estimators import MAGPIE
from ..io.files import physical_memory
from ..scan import Scan
from ..version import __version__

LIBRARIES = (
    "numpy scipy scikit-learn numba llvmlite rocket-fft array-api-compat h5py hdf5plugin "
    "matplotlib zarr mpi4py jax torch"
)


def _versions() -> Iterator[str]:
    for name in LIBRARIES.split():
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            continue


def _timing(scan: Scan, **options: Any) -> str:
    model = MAGPIE(max_iter=4, tol=0, random_state=0, coarse_correction="paper", **options)
    try:
        seconds = min(model.fit(scan).history_["time"])
    except Exception as error:  # which is what the report is for
        return f"failed ({type(error).__name__}: {error})"
    misfit = model.history_["misfit"][-1]
    return f"{1e6 * seconds / len(scan):.0f} us a frame, misfit {misfit:.4g}"


def _gpus(scan: Scan) -> Iterator[tuple[str, str]]:
    try:
        import cupy

        count = count_gpus()
    except (ImportError, ValueError) as error:
        yield (
            "CUDA",
            "CuPy is not installed" if isinstance(error, ModuleNotFoundError) else f"{error}",
        )
        return
    from ..engines.cuda.check import checked

    cuda = cupy.cuda.runtime
    versions = f"driver {cuda.driverGetVersion()}, runtime {cuda.runtimeGetVersion()}"
    yield "CUDA", f"CuPy {cupy.__version__}, {versions}"
    for number in range(count):
        card = cuda.getDeviceProperties(number)
        size = f"sm_{card['major']}{card['minor']}, {card['totalGlobalMem'] / 2**30:.0f} GiB"
        yield f"cuda:{number}", f"{card['name'].decode()}, {size}"
        kernels, finding = checked(number, scan.frame_shape, np.dtype(np.complex64))
        yield "  kernels", finding
        moved = scan.with_probe(mover(f"cuda:{number}")(np.asarray(scan.probe)))
        if kernels is not None:
            yield "  CUDA engine", _timing(moved)
        yield "  array engine", _timing(moved, engine="array")


def _lines() -> Iterator[tuple[str, str]]:
    yield "magpie_est", __version__
    yield "Python", f"{platform.python_version()} on {platform.platform()}"
    yield "machine", f"{joblib.cpu_count()} cores, {physical_memory() / 2**30:.0f} GiB"
    yield "libraries", ", ".join(_versions())
    scan, _ = make_scan(random_state=0)
    yield "test scan", f"{len(scan)} frames of 128 x 128; every engine should give the same misfit"
    yield "compiled engine", _timing(scan, engine="compiled")
    yield "array engine", _timing(scan, engine="array")
    yield from _gpus(scan)


def run(_: argparse.Namespace) -> None:
    warnings.simplefilter("ignore")
    for label, text in _lines():
        print(f"{label:16}{text}", flush=True)
