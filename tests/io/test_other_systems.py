"""Where HDF5, Zarr and Windows behave in ways of their own."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from magpie_est import MAGPIE, Checkpoint, load_result, load_scan
from magpie_est.io import files, locks
from tests.helpers import small_scan
from tests.io import detectors
from tests.io.writers import hdf5

SCAN, _ = small_scan()


@pytest.fixture
def path(tmp_path):
    return hdf5(tmp_path / "a.h5", {"data": SCAN.frames, "positions": SCAN.positions})


def test_a_streamed_scan_and_the_users_own_handle_get_along(path):
    scan = load_scan(path, lazy=True)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(scan.frames[3], file["data"][3])


@pytest.mark.parametrize("layout", ["earliest", "latest"])
def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path, layout):
    script = (
        f"import h5py; f = h5py.File('a.h5', 'w', libver={layout!r}); f['a'] = 1; print(); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", script], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="without SWMR"):
            load_scan(tmp_path / "a.h5")
        writer.communicate(b"\n")


def test_zarr_2_is_named(tmp_path, monkeypatch):
    store, _ = detectors.abtem(tmp_path)
    monkeypatch.setattr("zarr.__version__", "2.18.3")
    with pytest.raises(ImportError, match="needs Zarr 3"):
        load_scan(store)


def test_a_viewer_that_holds_the_checkpoint_does_not_end_the_fit(tmp_path, monkeypatch):
    def refused(*_):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", refused)
    monkeypatch.setattr(files, "PAUSES", (0,))
    with pytest.warns(RuntimeWarning, match="another program has it open"):
        MAGPIE(max_iter=3, tol=0, callback=Checkpoint(tmp_path / "r.h5", 0)).fit(SCAN)
    [spare] = tmp_path.iterdir()
    assert load_result(spare).n_iter_ == 3


def test_windows_locks_out_a_second_run(tmp_path, monkeypatch):
    held = []

    def locking(descriptor, *_):
        if held:
            raise PermissionError(13, "Permission denied")
        held.append(descriptor)

    monkeypatch.setattr(locks, "IS_WINDOWS", True)
    monkeypatch.setattr(
        locks, "import_module", {"msvcrt": SimpleNamespace(locking=locking, LK_NBLCK=2)}.get
    )
    second = files.claimed(tmp_path / "r.h5")
    with files.claimed(tmp_path / "r.h5"), pytest.raises(FileExistsError, match="Another run"):
        second.__enter__()
    assert not any(tmp_path.iterdir())


def test_windows_is_asked_for_its_memory(monkeypatch):
    monkeypatch.delattr("os.sysconf", raising=False)
    memory = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=123))
    monkeypatch.setitem(sys.modules, "psutil", memory)
    assert files.physical_memory() == 123
