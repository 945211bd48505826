"""No command loses a file, whatever the disk or the scheduler does."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from magpie_est import MAGPIE, Checkpoint, load_result, save_result
from magpie_est.cli import main
from magpie_est.io.files import claimed, writing
from tests.helpers import run_python, small_scan

SCAN, _ = small_scan((32, 32), (7, 8), jitter=2, noise=1)
QUICK = ["--max-iter", "2", "--skip", "all"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", data=SCAN.frames, positions=SCAN.positions, probe=SCAN.probe)
    return tmp_path


def reconstruct(*flags):
    return main(["reconstruct", "scan.npz", *QUICK, *flags])


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("precious", "command"),
    [
        ("r.png", "reconstruct scan.npz -o r.h5"),
        ("r.png", "reconstruct scan.npz -o r.h5 --resume"),
        ("r.tiff", "reconstruct scan.npz -o r.h5 --resume --tiff"),
        ("r.h5", "reconstruct scan.npz -o r.h5 --resume --overwrite"),
        ("r.png", "reconstruct scan.npz -o r.h5 --overwrite --dark r.png"),
        ("r.png", "reconstruct scan.npz -o r.h5 --follow"),
        ("photo.png", "demo -o photo.png"),
        ("magpie_demo.png", "demo"),
    ],
)
def test_no_command_replaces_a_file_unasked(precious, command):
    Path(precious).write_text("precious")
    before = contents()
    assert main(command.split()) == 1 and contents() == before


def test_a_resume_replaces_its_own_pictures_only():
    assert reconstruct("-o", "r.h5", "--tiff") == 0
    assert reconstruct("-o", "r.h5", "--tiff", "--resume", "--max-iter", "3") == 0
    Path("r.tiff").write_text("precious")
    assert reconstruct("-o", "r.h5", "--tiff", "--resume") == 1
    assert Path("r.tiff").read_text() == "precious"


def test_outputs_with_a_point_in_their_names_have_their_own_pictures():
    assert reconstruct("-o", "run_0.1") == reconstruct("-o", "run_0.2") == 0
    assert set(contents()) == {"scan.npz", "run_0.1", "run_0.1.png", "run_0.2", "run_0.2.png"}


def test_a_resume_that_runs_no_epoch_stores_no_new_setting():
    assert (
        reconstruct("-o", "r.h5") == reconstruct("-o", "r.h5", "--resume", "--momentum", "0.1") == 0
    )
    assert load_result("r.h5").momentum == 0.8


def test_a_result_is_the_start_of_a_new_fit():
    assert reconstruct("-o", "a.h5", "--max-iter", "25", "--refine-positions") == 0
    # With more effort, trials would have fitted the image before the first epoch.
    plain = "--effort", "quick", "--no-refine-positions"
    assert reconstruct("-o", "b.h5", "--probe", "a.h5", "--positions", "a.h5", *plain) == 0
    assert reconstruct("-o", "c.h5", "--start", "a.h5") == reconstruct("-o", "d.h5", *plain) == 0
    a, b, c, d = (load_result(f"{name}.h5") for name in "abcd")
    assert np.array_equal(a.positions_, b.positions_) and np.array_equal(a.positions_, c.positions_)
    assert c.history_["misfit"][0] < 0.2 * d.history_["misfit"][0]
    assert c.history_["misfit"][-1] < 1.5 * a.history_["misfit"][-1]


@posix
def test_two_runs_cannot_share_an_output(capsys):
    with claimed(Path("r.h5")):
        assert reconstruct("-o", "r.h5", "--overwrite") == 1
    assert "Another run is writing" in capsys.readouterr().err and set(contents()) == {"scan.npz"}


def test_a_second_writer_is_noticed():
    model, checkpoint = MAGPIE(max_iter=1, tol=0).fit(SCAN), Checkpoint("r.h5", seconds=0)
    checkpoint(model)
    save_result(model, "r.h5", overwrite=True)
    with pytest.raises(FileExistsError, match="Another run"):
        checkpoint(model)
    with pytest.raises(FileExistsError), writing(Path("new"), overwrite=False) as temporary:
        temporary.write_text("second")
        Path("new").write_text("first")
    assert Path("new").read_text() == "first"


def resumed_after(statements):
    command = ["reconstruct", "scan.npz", "-o", "r.h5", "--resume", "--max-iter", "4", "--quiet"]
    return run_python("-c", f"{statements}\nfrom magpie_est.cli import main\nexit(main({command}))")


@posix
def test_a_full_disk_is_a_clear_error_and_keeps_the_last_result():
    assert reconstruct("-o", "r.h5") == 0
    before = contents()
    done = resumed_after("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20000,) * 2)")
    assert (
        done.returncode == 1 and "r.h5 cannot be written" in done.stderr and "Free" in done.stderr
    )
    assert "Traceback" not in done.stderr and contents() == before


@posix
def test_a_kill_during_a_write_keeps_the_last_result():
    assert reconstruct("-o", "r.h5") == 0
    done = resumed_after(
        "import os, h5py\nh5py.Group.create_dataset = lambda *_, **__: os.kill(os.getpid(), 9)"
    )
    assert done.returncode == -signal.SIGKILL and load_result("r.h5").n_iter_ == 2
    assert reconstruct("-o", "r.h5", "--resume", "--max-iter", "3") == 0
    assert set(contents()) == {"scan.npz", "r.h5", "r.png"}


@pytest.mark.skipif(sys.platform != "linux", reason="needs a file system that takes any bytes")
def test_names_that_are_not_utf8():
    Path("scan.npz").rename(name := os.fsdecode(b"pr\xf6be $x$.npz"))
    command = [sys.executable, "-m", "magpie_est", "reconstruct", name, *QUICK, "--tiff"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "utf-8"}
    )
    assert done.returncode == 0, done.stderr
    assert main(["info", os.fsdecode(b"pr\xf6be $x$_magpie.h5")]) == 0


def test_a_mistyped_option_gets_one_line(capsys):
    with pytest.raises(SystemExit):
        main(["reconstruct", "scan.npz", "--max-itr", "3"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "Did you mean --max-iter?" in line
