"""Restrained positions and gains follow real errors, and stay put where there are none."""

import numpy as np
import pytest

from magpie_est import MAGPIE
from magpie_est.scan.maps import affine_part, rotation
from magpie_est.solvers.shrinkage import shrunk
from tests.faults import Experiment, beam

N_FRAMES = 400


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def estimated(true, noise=1.0):
    """Noisy estimates of the true values, and their precisions."""
    noise = np.broadcast_to(noise, N_FRAMES)
    return true + np.random.default_rng(0).normal(0, noise), noise**-2.0


def test_estimates_that_hold_only_noise_vanish():
    assert rms(shrunk(*estimated(0))) < 0.1


@pytest.mark.parametrize("scatter", [0.7, 2, 30])
def test_a_scatter_is_shrunk_as_if_its_size_were_known(scatter):
    true = np.random.default_rng(1).normal(0, scatter, N_FRAMES)
    estimates, precisions = estimated(true)
    ideal = estimates * scatter**2 / (scatter**2 + 1)
    assert rms(shrunk(estimates, precisions) - true) < 1.05 * rms(ideal - true)


def test_a_slow_drift_is_found_below_the_noise_of_one_frame():
    true = 0.8 * np.sin(np.linspace(0, 5, N_FRAMES))
    assert rms(shrunk(*estimated(true)) - true) < 0.25


def test_a_precise_estimate_is_believed_more_than_a_vague_one():
    true = np.random.default_rng(1).normal(0, 1, N_FRAMES)
    estimates, precisions = estimated(true, np.tile([0.1, 10], N_FRAMES // 2))
    believed = shrunk(estimates, precisions) / estimates
    assert believed[::2].min() > 0.95 and believed[1::2].max() < 0.05


@pytest.mark.parametrize("count", [1, 3, 50])
@pytest.mark.parametrize("precision", [0, 1])
def test_few_frames_and_frames_without_light_give_numbers(count, precision):
    found = shrunk(np.linspace(-1, 1, count), np.full(count, float(precision)))
    assert found.shape == (count,) and np.abs(found).max() <= 1


def free_and_restrained(e, **refinements):
    scan = e.scan(probe=e.beam)
    settings = {"alpha": 1, "momentum": 0.7, "max_iter": 25, "tol": 0, "random_state": 0}
    return [MAGPIE(restrain=x, **settings, **refinements).fit(scan) for x in (False, True)]


def test_right_positions_do_not_follow_the_noise():
    e = Experiment()
    e.beam = beam(counts=3e3)
    free, restrained = (
        np.std(model.positions_ - e.true, axis=0).max()
        for model in free_and_restrained(e, refine_positions=True)
    )
    assert restrained < 0.4 * free


def test_wrong_positions_are_still_found():
    e = Experiment()
    e.given = e.true + e.rng.normal(0, 0.6, e.true.shape)
    _, restrained = free_and_restrained(e, refine_positions=True)
    assert np.std(restrained.positions_ - e.true, axis=0).max() < 0.1


def test_the_scan_may_turn_but_not_stretch():
    e = Experiment()
    e.given = 1.02 * e.true @ rotation(0.02)
    free, restrained = (
        affine_part(e.given, model.positions_)
        for model in free_and_restrained(e, refine_positions=True)
    )
    assert np.trace(free) / 2 < 0.995 and np.trace(restrained) / 2 == pytest.approx(1, abs=1e-3)
    assert restrained[0, 1] == pytest.approx(rotation(-0.02)[0, 1], rel=0.5)


def test_the_gains_of_a_steady_beam_do_not_follow_the_noise():
    e = Experiment()
    e.beam, e.truth = beam(counts=3e3), e.truth / abs(e.truth)
    free, restrained = (x.gains_.std() for x in free_and_restrained(e, refine_gains=True))
    assert restrained < 0.4 * free


def test_gains_take_the_flicker_and_leave_the_absorption_to_the_image():
    e = Experiment()
    e.truth = e.truth * np.linspace(0.4, 1, e.truth.shape[1])
    flicker = e.rng.normal(1, 0.1, 130)
    e.expose(e.intensities() * flicker[:, None, None])
    free, restrained = (
        np.std(np.log(model.gains_ / flicker))
        for model in free_and_restrained(e, refine_gains=True)
    )
    assert restrained < min(0.03, 0.5 * free)
