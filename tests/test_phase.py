import numpy as np
import pytest

from magpie_est.phase import for_display, unwrapped

ROWS, COLUMNS = np.indices((90, 120))
RADIUS = np.hypot(ROWS - 45, COLUMNS - 50)
CELL, LIT = (
    9 * np.sqrt(np.maximum(1 - (RADIUS / 30) ** 2, 0)),
    np.hypot(ROWS - 45, COLUMNS - 60) < 58,
)
NOISE = np.random.default_rng(0).normal(size=CELL.shape)


@pytest.mark.parametrize("noise", [0, 0.2])
def test_faults_and_the_unlit_rim_do_not_spread(noise):
    is_wild = ~LIT | (np.hypot(ROWS - 45, COLUMNS - 76) < 3)
    truth = CELL + noise * NOISE
    found = unwrapped(np.exp(1j * np.where(is_wild, 9 * NOISE, truth)), LIT)
    assert np.mean(np.abs(found.phase - truth)[~is_wild] > 1e-6) < 0.002


def test_a_picture_loses_its_fringes_and_says_so():
    phase, done = for_display(np.exp(1j * CELL), LIT, unwrap=True)
    assert done == ["unwrapped"] and np.std((phase - CELL)[LIT]) < 0.1


@pytest.mark.parametrize(("size", "done"), [(0.1, []), (3, ["not safe to unwrap"])])
def test_a_phase_stays_as_it_is_if_it_needs_nothing_or_is_noise(size, done):
    phase, said = for_display(np.exp(1j * size * NOISE), LIT, unwrap=True)
    assert said == done and np.abs(phase).max() <= np.pi
