"""Several scans in one call, and what a script gets from it."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import tifffile

from magpie_est import load_result, load_scan, reconstruct, save_result
from magpie_est.cli import main
from magpie_est.cli import reconstruct as command
from magpie_est.scan.maps import rotation
from tests.faults import Experiment
from tests.helpers import assert_same_bits, small_scan

SCAN, _ = small_scan((32, 32), (9, 11), jitter=2, noise=1)
QUICK = "--skip", "all", "--max-iter", "3"


def run(*arguments):
    return main(["reconstruct", *map(str, arguments)])


def write(path, frames=SCAN.frames, positions=SCAN.positions, **others):
    Path(path).parent.mkdir(exist_ok=True)
    np.savez(path, data=frames, positions=positions, **(others or {"probe": SCAN.probe}))
    return path


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_damaged_file_costs_only_itself_and_the_others_get_the_bits_of_single_calls(capsys):
    Path("b.npz").write_bytes(Path(write("a.npz")).read_bytes()[:5000])
    write("c.npz", 2 * SCAN.frames)
    assert run("a.npz", "b.npz", "missing.h5", "c.npz", "-o", "out", "--json") == 1
    said = capsys.readouterr()
    reports = json.loads(said.out)
    assert [x["verdict"] for x in reports] == ["trustworthy", "error", "error", "trustworthy"]
    assert "b.npz" in reports[1]["problem"] and reports[1]["result"] is None
    rows = said.err.rpartition("seconds  result\n")[2].splitlines()
    assert [row.split()[:2] for row in rows] == [[x["file"], x["verdict"]] for x in reports]
    assert run("c.npz") == 0 and "\r" not in said.err + "".join(capsys.readouterr())
    assert_same_bits(alone := load_result("c_magpie.h5"), load_result(reports[3]["result"]))
    assert reports[3]["error"] == alone.report_.error
    assert tuple(x["code"] for x in reports[3]["findings"]) == alone.report_.codes


def test_scans_of_one_name_get_results_of_their_own_and_results_are_no_scans():
    files = [write(name) for name in ("day1/scan.npz", "day2/scan.npz", "other.npz")]
    assert run(*files, *QUICK) == 0
    results = sorted(path.name for path in Path().glob("*.h5"))
    assert results == ["day1_scan_magpie.h5", "day2_scan_magpie.h5", "other_magpie.h5"]
    assert run(*files, *results, *QUICK, "--resume") == 0
    assert run(*files, *QUICK, "-o", "one.h5") == run(*files, files[0], "--overwrite") == 1


def test_strict_follows_the_worst_verdict():
    write("good.npz"), write("bad.npz", np.random.default_rng(0).permutation(SCAN.frames))
    assert run("good.npz", "--strict") == 0
    assert run("good.npz", *QUICK, "--strict", "--overwrite") == 3
    assert run("good.npz", "bad.npz", *QUICK, "--overwrite") == 0
    assert run("good.npz", "bad.npz", *QUICK, "--strict", "--resume") == 4


def test_a_signal_after_one_scans_last_epoch_ends_the_series(monkeypatch):
    monkeypatch.setattr(command, "_draw", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert run(write("a.npz"), write("b.npz"), *QUICK) == 128 + signal.SIGTERM
    assert [path.name for path in Path().glob("*.h5")] == ["a_magpie.h5"]


def test_a_calibration_is_handed_on_for_as_long_as_it_fits():
    scans = [Experiment(seed) for seed in range(3)]
    for name, e, turn in zip("abc", scans, (0.7, 0.7, -0.4), strict=True):
        write(f"{name}.npz", e.expose(), e.true @ rotation(turn), unused=0)
    assert run("a.npz", "b.npz", "c.npz", "--hand-on") == 0
    models = [load_result(f"{name}_magpie.h5") for name in "abc"]
    assert ["handed_on" in x.report_.codes for x in models] == [False, True, False]
    assert all(e.error(model) < 0.1 for e, model in zip(scans, models, strict=True))


def test_a_result_that_dropped_frames_gives_positions_and_a_start():
    frames = np.r_[SCAN.frames[:2], SCAN.frames]
    frames[[7, 40]] = 0
    given = {"path": write("a.npz", frames), "frames": slice(2, None)}
    with pytest.warns(match="no counts|blank"):
        save_result(first := reconstruct(given.pop("path"), **given), "r.h5")
        scan = load_scan("a.npz", positions="r.h5")
        np.testing.assert_array_equal(np.delete(scan.positions, [5, 38], 0), first.positions_)
        assert scan.frame_numbers[0] == 2
        model = reconstruct("a.npz", positions="r.h5")
        for _ in range(2):
            assert model.report_.frames_left_out.tolist() == [7, 40]
            assert "dropped_frames" in model.report_.codes
            model = reconstruct("a.npz", start=model, max_iter=2, tol=0, **given)


def test_a_thick_cell_comes_out_unwrapped_and_the_probe_with_its_pixel_size():
    e = Experiment()
    radius = np.hypot(*(np.indices(e.truth.shape) - (e.true.mean(axis=0) + 18)[:, None, None]))
    phase = 9 * np.cos(np.pi / 2 * np.minimum(radius / 22, 1)) ** 2 + 0.3 * np.angle(e.truth)
    e.truth = np.abs(e.truth) * np.exp(1j * phase)
    write("a.npz", e.expose(), e.true, pixel_size=1e-10)
    assert run("a.npz", "--unwrap", "--export-probe") == 0
    model, (_, found) = load_result("a_magpie.h5"), tifffile.imread("a_magpie.tiff")
    np.testing.assert_allclose(
        np.exp(1j * found), np.exp(1j * np.angle(model.reconstruction_)), atol=1e-4
    )
    # The data leave a plane and a shift open.
    gauge = [np.ones_like(phase), *np.indices(phase.shape), *np.gradient(phase)]
    errors = (e.placed(model, found) - phase)[e.inside]
    squares = np.linalg.lstsq(np.transpose([x[e.inside] for x in gauge]), errors)[1]
    print(f"{(rms := np.sqrt(squares[0] / len(errors))):.3f} rad rms")
    assert rms < 0.1
    with tifffile.TiffFile("a_magpie_probe.tiff") as file:
        magnitude, angle = file.asarray()
        assert file.pages.first.resolution == pytest.approx((10, 10))
    np.testing.assert_allclose(magnitude * np.exp(1j * angle), model.probe_, atol=1e-4)


def test_a_slash_makes_a_folder_and_each_channel_has_its_own_range():
    assert run(write("a.npz"), *QUICK, "-o", "results/", "--tiff") == 0
    assert load_result("results/a_magpie.h5").n_iter_ == 3
    with tifffile.TiffFile("results/a_magpie.tiff") as file:
        ranges = [end for channel in file.asarray() for end in (channel.min(), channel.max())]
        np.testing.assert_allclose(file.imagej_metadata["Ranges"], ranges)
    assert run("a.npz", *QUICK, "-o", "a.npz/") == 1


def test_frames_too_large_for_single_precision_are_refused(capsys):
    assert run(write("a.npz", 1e20 * SCAN.frames)) == 1
    assert "overflow single precision" in capsys.readouterr().err


def test_a_closed_pipe_loses_no_result(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert run(write("a.npz"), write("b.npz"), *QUICK, "-o", "out") == 0
    assert sorted(path.name for path in Path("out").glob("*.h5")) == ["a_magpie.h5", "b_magpie.h5"]
