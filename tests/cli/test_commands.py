import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from magpie_est import datasets, load_result, load_scan
from magpie_est.cli import main
from magpie_est.metrics import complex_error, lit_area
from tests.helpers import assert_same_bits, small_scan
from tests.io import writers

SCAN, TRUTH = small_scan((32, 32), (9, 11), jitter=2, noise=1)


def magpie(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", data=SCAN.frames, positions=SCAN.positions, probe=SCAN.probe)
    return tmp_path


def test_the_demo(folder, capsys):
    assert magpie("demo", "--max-iter", 8) == 0 and (folder / "magpie_demo.png").is_file()
    first, _, second = capsys.readouterr().out.partition("error\n")
    assert "Verdict:   trustworthy" in first and "turned them by" in first
    assert float(first.partition("truth is ")[2][:4]) < 0.15
    rows = second.splitlines()[:3]
    errors = {row.split()[0]: float(row.split()[-1]) for row in rows}
    assert errors["MAGPIE"] < errors["rPIE"] and "L-BFGS" in errors


def test_no_options_give_a_good_image(folder):
    assert magpie("reconstruct", "scan.npz") == 0 and (folder / "scan_magpie.png").is_file()
    model = load_result("scan_magpie.h5")
    (top, left), (height, width) = model.origin_, model.reconstruction_.shape
    truth = TRUTH[top : top + height, left : left + width]
    assert (
        model.converged_
        and complex_error(model.reconstruction_, truth, lit_area(model, 0.5)) < 0.05
    )


def test_a_messy_scan(folder, capsys):
    frames = SCAN.frames.copy()
    frames[4], frames[9], frames[:, 5] = 0, 1e6 * frames[9], -1
    np.savez("messy.npz", data=frames, positions=SCAN.positions[:, ::-1])
    flags = ["--orientation", "auto", "--tiff", "--remove-ramp", "--frc"]
    assert magpie("reconstruct", "messy.npz", "-o", "r.h5", *flags) == 0
    out, err = capsys.readouterr()
    assert all(
        text in out for text in ("Dropped 2", "--orientation=+x+y", "Guessing", "Resolution")
    )
    assert all(text in err for text in ("Masked 32", "are blank: 4", "absurd counts: 9", "twin"))
    model = load_result("r.h5")
    assert len(model.positions_) == len(SCAN) - 2 and model.history_["misfit"][-1] < 2e-3
    assert (folder / "r.tiff").is_file()


@pytest.mark.parametrize(
    "flags", [["--zone-plate", 180e-6, 50e-9, 60e-6], ["--convergence", 1.4e-3]]
)
def test_model_probes(flags):
    optics = ["--wavelength", 1.4e-10, "--pixel-size", 20e-9, "--defocus", 128e-6]
    assert magpie("reconstruct", "scan.npz", "-o", "r.h5", *flags, *optics, "--max-iter", 40) == 0
    assert load_result("r.h5").history_["misfit"][-1] < 2e-3


def test_the_torch_device():
    pytest.importorskip("torch")
    flags = ["--alpha", 1, "--max-iter", 2, "--n-jobs", 1]
    for name, device in (("a.h5", "cpu"), ("b.h5", "torch:cpu")):
        assert magpie("reconstruct", "scan.npz", "-o", name, "--device", device, *flags) == 0
    np.testing.assert_allclose(
        load_result("a.h5").reconstruction_, load_result("b.h5").reconstruction_, atol=1e-3
    )


def test_info(folder, capsys):
    assert magpie("info", writers.cdtools(folder)[0]) == 0
    out = capsys.readouterr().out
    assert all(text in out for text in ("CXI", "12 of 20 x 26", "2 detector pixels", "2.1 m"))
    assert magpie("info", writers.fold_slice(folder)[0]) == 1
    out, err = capsys.readouterr()
    assert "fold_slice" in out and "--wavelength, --distance, --detector-pixel" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "scan.npz", "--overwrite"], "is an input"),
        (["-o", "nowhere/r.h5"], "cannot be written"),
        (["-o", "notes.h5", "--overwrite"], "not a result"),
        (["-o", "notes.h5"], "--overwrite"),
        (["-o", "r.png"], "should end in .h5"),
        (["--alpha", -1], "alpha must be"),
        (["--device", "tpu"], "--device must be"),
        (["--defocus", 1], "--zone-plate"),
        (["--orientation", "up"], "orientation must be"),
    ],
)
def test_mistakes_fail_before_the_fit_and_change_no_file(folder, capsys, flags, message):
    (folder / "notes.h5").write_text("precious")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert magpie("reconstruct", "scan.npz", *flags) == 1
    err = capsys.readouterr().err
    assert message in err and "epoch" not in err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_resuming_on_other_data_is_refused(capsys):
    command = ["reconstruct", "scan.npz", "-o", "r.h5", "--alpha", 1, "--resume"]
    assert magpie(*command, "--max-iter", 2) == 0
    assert magpie(*command, "--max-iter", 4, "--crop", 30) == 1
    assert "other data" in capsys.readouterr().err and load_result("r.h5").n_iter_ == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_stopped_run_resumes_to_the_same_bits(folder, name):
    flags = ["--tol", "0", "--max-iter", "150", "--refine-positions", "--n-probe-modes", "2"]
    assert magpie("reconstruct", "scan.npz", "-o", "alone.h5", *flags) == 0
    command = [sys.executable, "-m", "magpie_est", "reconstruct", "scan.npz", "-o", "r.h5", *flags]
    with subprocess.Popen(
        [*command, "--quiet", "--checkpoint-every", "0"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background shell ignores it
    ) as process:
        while process.poll() is None and not (folder / "r.h5").exists():
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        err = process.stderr.read()
    epoch = load_result("r.h5").n_iter_
    assert epoch < 150
    if name != "SIGKILL":
        assert process.returncode == 128 + getattr(signal, name) and f"Saved epoch {epoch}" in err
    assert magpie("reconstruct", "scan.npz", "-o", "r.h5", "--resume") == 0
    assert_same_bits(resumed := load_result("r.h5"), load_result("alone.h5"))
    assert resumed.history_["misfit"] == load_result("alone.h5").history_["misfit"]
    assert resumed.score(load_scan("scan.npz")) > -1e-3


def test_the_constraint_can_be_forbidden(folder):
    scan, truth = datasets.make_instrument_scan("frozen", frame_size=32, random_state=0)
    np.savez("ice.npz", data=scan.frames, positions=truth.positions, probe=truth.probe)
    words = ["reconstruct", "ice.npz", "--voltage=3e5", "--pixel-size=1e-10", "--max-iter=1"]
    words += ["--skip=geometry", "--position-unit=px", "--overwrite"]
    for flags, constraint in (([], "phase"), (["--object-constraint=none"], None)):
        assert magpie(*words, *flags) == 0
        assert load_result("ice_magpie.h5").object_constraint == constraint
