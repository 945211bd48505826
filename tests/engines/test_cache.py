"""A cache of compiled code that fails never ends a fit."""

import os

import pytest

from tests.helpers import run_python

SCRIPT = """
from magpie_est.engines.kernels.jit import entry
import twice
print((compiled := entry(twice.twice))(21), len(compiled.stats.cache_hits))
"""
FULL_QUOTA = """
import numba.core.caching
def full(*_): raise OSError(122, "Disk quota exceeded")
numba.core.caching.IndexDataCacheFile.save = full
"""
READ_ONLY = """
import numba.core.caching, os
own = numba.core.caching._CacheLocator.ensure_cache_path
def refuse(self):
    if self.get_cache_path().endswith("__pycache__"): raise PermissionError()
    own(self)
numba.core.caching._CacheLocator.ensure_cache_path = refuse
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    variables |= {"XDG_CACHE_HOME": str(tmp_path / "home")}
    return lambda before="": run_python("-c", before + SCRIPT, cwd=tmp_path, env=variables)


def test_a_full_quota_and_a_damaged_index_are_named_and_outlived(run, tmp_path):
    assert (done := run(FULL_QUOTA)).stdout == "42 0\n" and "NUMBA_CACHE_DIR" in done.stderr
    run()
    next(tmp_path.glob("__pycache__/*.nbi")).write_bytes(b"")
    assert (done := run()).stdout == "42 0\n" and "__pycache__" in done.stderr


def test_the_warm_cache_of_an_install_that_is_read_only_is_used(run):
    assert [run().stdout, run(READ_ONLY).stdout] == ["42 0\n", "42 1\n"]
