"""What measured data need, on simulations whose answer is known."""

import numpy as np
import pytest

from magpie_est import MAGPIE, RPIE, LBFGSRetriever, datasets
from magpie_est.metrics import complex_error, lit_area, magnitude_error
from magpie_est.physics.probe_refinement import centroid
from tests.helpers import NEAR_FIELD, assert_close, assert_same_bits, rebuilt, small_scan

FIT = {"alpha": 0.3, "tol": 0, "random_state": 0}


def error(model, truth):
    return complex_error(model.reconstruction_, truth, lit_area(model, 0.5))


@pytest.mark.parametrize("junk", [np.nan, np.inf, -2, 1e30])
def test_junk_under_the_mask_changes_nothing(xp, junk):
    scan, _ = small_scan()
    valid = np.ones(scan.frame_shape, bool)
    valid[3] = valid[:, 0] = False
    clean, dirty = (
        MAGPIE(refine_probe=True, max_iter=2, **FIT).fit(
            xp.scan(rebuilt(scan, frames=frames, valid=valid))
        )
        for frames in (scan.frames, np.where(valid, scan.frames, np.float32(junk)))
    )
    assert_close(dirty.reconstruction_, clean.reconstruction_, 1e-6)
    assert dirty.history_["misfit"] == pytest.approx(clean.history_["misfit"])


def test_masked_pixels_float_to_their_true_values():
    scan, _ = small_scan(grid=(8, 8))
    valid = np.ones(scan.frame_shape, bool)
    valid[3] = False
    model = MAGPIE(max_iter=200, momentum=0.8, **FIT).fit(
        rebuilt(scan, frames=scan.frames * valid, valid=valid)
    )
    assert_close(model.predict(scan)[:, 3], scan.frames[:, 3], 0.05)


@pytest.mark.parametrize("geometry", [None, NEAR_FIELD])
def test_a_fractional_position_is_the_object_moved(geometry):
    rows, columns = np.indices((40, 40))

    def smooth(row, column):
        return 1 + 0.6j * np.sin(np.pi * (rows + row) / 8) + np.cos(np.pi * (columns + column) / 4)

    probe = np.exp(-((rows - 16) ** 2 + (columns - 15) ** 2) / 20)[:32, :32]
    between = datasets.simulate(smooth(0, 0), probe, [[2.3, 3.6]], geometry=geometry)
    moved = datasets.simulate(smooth(2.3, 3.6), probe, [[0, 0]], geometry=geometry)
    assert_close(between.frames, moved.frames, 1e-5)


def test_the_near_field_spreads_a_gaussian_beam_as_optics_says():
    rows, columns = np.indices((64, 64)) - 32
    scan = datasets.simulate(
        np.ones((64, 64)), np.exp(-(rows**2 + columns**2) / 2.5**2), [[0, 0]], geometry=NEAR_FIELD
    )
    waist, distance = 2.5 * 5e-5 / 251, 1 / 251
    expected = 2.5 / 2 * np.hypot(1, distance * 1e-10 / (np.pi * waist**2))
    assert np.average(rows**2, weights=scan.frames[0]) ** 0.5 == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("estimator", [MAGPIE, RPIE])
def test_a_wrong_probe_on_a_wrong_scale_is_refined(estimator):
    scan, truth = small_scan((32, 32), (9, 9))
    guess = 1e-4 * datasets.zone_plate((32, 32), defocus=110e-6)
    model = estimator(refine_probe=True, max_iter=100, **FIT).fit(scan, guess)
    assert model.history_["misfit"][0] < 0.2 and -model.score(scan) < 1e-4
    assert error(model, truth) < 0.15


def test_a_missing_probe_is_found():
    scan, _ = small_scan((32, 32), (9, 9))
    assert (
        -MAGPIE(refine_probe=True, max_iter=100, **FIT).fit(scan.with_probe(None)).score(scan)
        < 1e-3
    )


def test_a_second_mode_is_found_and_kept_orthogonal():
    scan, _ = small_scan((32, 32), (10, 10), modes=2)
    one, two = (
        MAGPIE(refine_probe=True, n_probe_modes=n, max_iter=100, **FIT).fit(scan, scan.probe[0])
        for n in (1, 2)
    )
    assert two.score(scan) > 0.1 * one.score(scan)
    assert abs(np.vdot(*two.probe_)) < 1e-5 * np.linalg.norm(two.probe_) ** 2


def test_position_errors_are_corrected():
    rng = np.random.default_rng(0)
    true = datasets.raster_positions((15, 15), (64, 64), 0.81) + rng.uniform(5, 11, (225, 2))
    probe = 3 * datasets.zone_plate((64, 64), defocus=280e-6)
    scan = datasets.simulate(
        datasets.photo_object((256, 256)), probe, true, noise=0.05, random_state=0
    )
    offsets = rng.normal(size=true.shape)
    offsets -= offsets.mean(axis=0)
    scan = scan.with_positions(true + 1.5 * offsets / offsets.std())
    model = MAGPIE(refine_positions=True, max_iter=50, **FIT).fit(scan)
    print(f"rms position error {(rms := np.sqrt(np.mean((model.positions_ - true) ** 2))):.3f}")
    assert rms < 0.2
    assert_close(model.predict(scan[[9, 2]]), model.predict(scan)[[9, 2]], 1e-6)


def test_a_probe_that_fades_and_drifts_is_brought_back():
    scan, _ = small_scan((32, 32), (9, 9), noise=1)
    model = MAGPIE(refine_probe=True, max_iter=30, warm_start=True, **FIT).fit(scan)
    score, probe = model.score(scan), model.probe_.copy()
    model.probe_[...] = np.roll(probe, (3, -2), (0, 1)) / 8
    model.reconstruction_[...] = np.roll(model.reconstruction_, (3, -2), (0, 1)) * 8
    model.set_params(max_iter=400).fit(scan)
    assert np.linalg.norm(model.probe_) == pytest.approx(np.linalg.norm(probe), rel=0.05)
    assert abs(centroid(model.probe_[None]) - centroid(probe[None])).max() < 1.2
    assert model.score(scan) > 1.2 * score


def test_fixed_probe_solvers_take_modes_fractions_and_the_near_field():
    scan, _ = small_scan(jitter=1, modes=2, geometry=NEAR_FIELD)
    history = LBFGSRetriever(max_iter=60, tol=0).fit(scan).history_["misfit"]
    assert history[-1] < 0.01 * history[0]


@pytest.mark.parametrize("noise", [0.05, 2])
def test_auto_alpha_is_near_the_best(noise):
    scan, truth = datasets.make_scan(object_size=256, frame_size=64, noise=noise, random_state=0)
    auto, *grid = (
        magnitude_error(
            MAGPIE(**FIT | {"alpha": alpha, "max_iter": 50}).fit(scan).reconstruction_, truth
        )
        for alpha in ("auto", 0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
    )
    assert auto < 1.15 * min(grid)


def test_auto_alpha_and_a_guessed_probe_work_on_any_device(xp):
    scan = xp.scan(small_scan((12, 12), (3, 3), noise=1)[0].with_probe(None))
    settings = FIT | {"refine_probe": True, "max_iter": 2, "batch_size": 9, "levels": 1}
    auto = MAGPIE(**settings | {"alpha": "auto"}).fit(scan)
    assert xp.owns(auto.reconstruction_) and auto.alpha == "auto"
    assert_same_bits(auto, MAGPIE(**settings | {"alpha": auto.alpha_}).fit(scan))
