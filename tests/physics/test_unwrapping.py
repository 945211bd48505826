"""A phase gets its whole turns back, or is known not to have."""

import numpy as np

from magpie_est.physics.unwrapping import unwrapped

ROWS, COLUMNS = np.indices((40, 50)) - 19.5
HILL = 14 * np.exp(-(ROWS**2 + COLUMNS**2) / 120)
EVERYWHERE = np.ones(HILL.shape, bool)


def test_a_phase_that_does_not_wrap_is_left_as_it_is():
    found = unwrapped(np.exp(0.1j * HILL), EVERYWHERE)
    np.testing.assert_allclose(found.phase, 0.1 * HILL, atol=1e-12)
    assert found.is_safe and not found.tears


def test_the_turns_come_back_and_most_pixels_keep_their_value():
    hill = np.roll(HILL, (-12, -12), (0, 1))[:30, :40]  # its top lies near the first pixel
    found = unwrapped(np.exp(1j * hill), EVERYWHERE[:30, :40])
    np.testing.assert_allclose(found.phase, hill, atol=1e-12)
    assert found.is_safe


def test_the_paths_go_around_what_is_not_lit():
    is_lit = (abs(COLUMNS - 3) > 3) | (ROWS > 10)
    noise = np.random.default_rng(0).uniform(-np.pi, np.pi, HILL.shape)
    image = np.exp(1j * np.where(is_lit, HILL, noise))
    image[0, 22] = np.nan
    found = unwrapped(image, is_lit)
    np.testing.assert_allclose(found.phase[is_lit], HILL[is_lit], atol=1e-12)
    assert found.is_safe


def test_a_vortex_leaves_a_tear_and_is_not_safe():
    found = unwrapped(ROWS + 1j * COLUMNS, EVERYWHERE)
    assert not found.is_safe and 0 < found.tears < 0.05
