"""From a faulty scan to the right image, or to a verdict that says otherwise."""

import re
import warnings

import numpy as np
import pytest

from magpie_est import (
    MAGPIE,
    ImageWarning,
    calibrate,
    datasets,
    load_result,
    reconstruct,
    save_result,
)
from magpie_est.estimators import fitted
from magpie_est.physics.source import mode_shares
from magpie_est.pipeline.judging.evidence import Scanned
from magpie_est.scan.lazy import LazyFrames
from magpie_est.scan.maps import rotation
from magpie_est.solvers.raster_grid import without_grid
from tests.faults import GEOMETRY, Experiment, beam
from tests.helpers import rebuilt


def test_a_sound_scan_is_left_as_it_is():
    e = Experiment()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = reconstruct(scan := e.scan())
    report = model.report_
    assert (report.verdict, report.corrections, report.advice) == ("trustworthy", (), ())
    assert e.error(model) < 0.07 and np.abs(model.positions_ - scan.positions).max() < 0.01


def hot_and_clipped(e):
    e.frames = np.minimum(e.expose(), 3500)
    e.frames[:, 4, 30] = e.rng.poisson(2000, 130)


def flicker_and_glitches(e):
    e.expose(e.intensities() * e.rng.uniform(0.6, 1.4, (130, 1, 1)))
    e.frames[[7, 90]] = e.rng.poisson(900, (2, 36, 36))


FAULTS = {
    "1 hot.*saturated": hot_and_clipped,
    "7, 90.*gain": flicker_and_glitches,
    "background": lambda e: e.expose(e.intensities() + 25),
    "Centred": lambda e: vars(e).update(probe=np.roll(e.probe, (-7, 9), (0, 1))),
    "Separated": lambda e: vars(e).update(probe=np.array([e.probe, 0.5j * e.probe])),
    "Reversed": lambda e: vars(e).update(probe=beam(-40)),
    "parallax": lambda e: vars(e).update(probe=None),
    "Mirrored": lambda e: vars(e).update(given=e.true * [1, -1]),
    "turned them by -6[45]": lambda e: vars(e).update(given=e.true @ rotation(np.radians(-65))),
    r"scaled them by 1\.1": lambda e: vars(e).update(given=e.true * 0.87),
    "Refined the positions": lambda e: vars(e).update(given=e.true + e.rng.normal(0, 1, (130, 2))),
    "probe vary": lambda e: e.vary(),
}


@pytest.mark.parametrize("said", FAULTS)
def test_a_fault_is_put_right_and_named(said):
    FAULTS[said](e := Experiment(1))
    model = reconstruct(e.scan())
    assert re.search(said, " ".join(model.report_.corrections)), model.report_
    assert e.error(model) < 0.12 and model.report_.verdict == "trustworthy"


def shuffle(e):
    some = e.rng.permutation(130)[:50]
    frames = e.expose()
    frames[some] = frames[np.roll(some, 1)]


def test_a_beam_of_two_modes_gets_more_than_one_unless_the_user_says_no():
    e = Experiment()
    e.expose(sum(e.intensities(np.roll(e.beam, shift, 1)) for shift in (-1, 2)) / 2)
    model = reconstruct(e.scan())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImageWarning)
        single = reconstruct(e.scan(), n_probe_modes=1)
    assert "n_probe_modes" in model.report_.codes and single.probe_.ndim == 2
    first, second = mode_shares(model.probe_)[:2]  # the truth has a half in each
    assert 0.35 < second < first < 0.55
    assert e.error(model) < min(0.12, 0.6 * e.error(single))


def test_a_phase_ramp_does_not_count_as_contrast():
    state = fitted.state_of(
        MAGPIE(alpha=1, refine_probe=True, max_iter=10, tol=0).fit(Experiment().scan())
    )
    level = Scanned(state).contrast()
    state.object = state.object * np.exp(0.1j * np.arange(state.canvas.shape[1]))
    assert Scanned(state).contrast() == pytest.approx(level, rel=0.01)


UNREPAIRED = {
    "n_slices": lambda e: e.thicken(),
    "positions": shuffle,
    "more dose": lambda e: vars(e).update(beam=beam(counts=300)),
    "smaller step": lambda e: vars(e).update(
        dict.fromkeys(["true", "given"], datasets.spiral_positions(20, 14))
    ),
}


@pytest.mark.parametrize(
    "advice", [pytest.param(x, marks=[pytest.mark.slow] * (x == "positions")) for x in UNREPAIRED]
)
def test_a_fault_that_is_not_repaired_does_not_pass(advice):
    UNREPAIRED[advice](e := Experiment())
    with pytest.warns(ImageWarning):
        report = reconstruct(e.scan(geometry=None if advice == "n_slices" else GEOMETRY)).report_
    assert report.verdict in ("doubtful", "failed") and advice in " ".join(report.advice), report


def test_what_the_user_sets_is_never_overruled():
    flicker_and_glitches(e := Experiment())
    e.frames[:, 3, 3], e.given = 5000, e.true[:, ::-1]
    with pytest.warns(ImageWarning):
        model = reconstruct(
            e.scan(),
            skip="all",
            refine_gains=False,
            refine_positions=False,
            refine_background=False,
            alpha=2.0,
        )
    assert model.report_.corrections == () and model.gains_ is None and model.alpha_ == 2
    with pytest.raises(TypeError, match="Did you mean 'refine_gains'"):
        reconstruct(e.scan(), refine_gain=True)


def test_the_result_records_what_was_left_out_by_its_numbers_in_the_file(tmp_path):
    flicker_and_glitches(e := Experiment())
    e.frames[3], e.frames[4:, 6, 29] = 0, e.rng.poisson(1e5, 126)
    np.savez(tmp_path / "scan.npz", data=e.frames, positions=e.given, probe=e.probe)
    with pytest.warns(UserWarning, match="are blank: 3"):
        save_result(model := reconstruct(tmp_path / "scan.npz", crop=30), tmp_path / "r.h5")
    report = load_result(tmp_path / "r.h5").report_
    assert report.frames_left_out.tolist() == [3, 7, 90] and report.pixels_left_out.tolist() == [
        [6, 29]
    ]
    assert str(report) == str(model.report_)


@pytest.mark.parametrize("options", [{"engine": "array", "batch_size": 8}, {"memory_budget": 2e5}])
def test_streamed_frames_and_the_array_engine(options):
    hot_and_clipped(e := Experiment())
    scan = rebuilt(e.scan(), frames=LazyFrames.of(e.frames))
    assert e.error(reconstruct(scan, **options)) < 0.1


def test_calibrate_returns_a_corrected_scan_that_says_so():
    e = Experiment()
    e.given = e.true[:, ::-1]
    scan = calibrate(e.scan())
    assert "Swapped" in scan.corrections[0] and calibrate(scan).corrections == scan.corrections
    np.testing.assert_allclose(np.diff(scan.positions, axis=0), np.diff(e.true, axis=0), atol=1e-9)


def test_descan_takes_out_a_beam_that_follows_the_scan():
    e = Experiment()
    tilts, pixels = (
        (e.true - e.true.mean(axis=0)) @ [[0.02, 0.05], [-0.05, 0]],
        np.indices((36, 36)),
    )
    probes = [e.beam * np.exp(2j * np.pi / 36 * np.tensordot(t, pixels, 1)) for t in tilts]
    frames = [
        datasets.simulate(e.truth, q, [p]).frames[0] for q, p in zip(probes, e.true, strict=True)
    ]
    e.expose(np.fft.fftshift(frames, axes=(1, 2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ways = {"skip": "geometry"}, {"descan": True}
        left, moved = (e.error(reconstruct(e.scan(), **way)) for way in ways)
    assert moved < 0.5 * left


def test_a_rasters_grid_is_moved_into_the_probe():
    e = Experiment()
    e.true = e.given = datasets.raster_positions((11, 11), (6, 6), 0) + 8.0
    model = reconstruct(scan := e.scan(), skip="grid")
    state, error, score = fitted.state_of(model), e.error(model), model.score(scan)
    rows, columns = np.indices(state.canvas.shape) * (2 * np.pi / 6)
    grid = np.exp(0.1j * np.cos(rows) + 0.05 * np.sin(rows + 2 * columns)).astype("F")
    state.object, state.probe = state.object * grid, state.probe / grid[:36, :36]
    fitted.restore(model, state, model.history_, True)
    assert e.error(model) > 2.5 * error
    fitted.restore(model, without_grid(state), model.history_, True)
    assert e.error(model) < 1.3 * error and model.score(scan) == pytest.approx(score, rel=1e-3)
    state.positions = state.positions + e.rng.normal(0, 0.5, (121, 2))
    assert without_grid(state) is None
