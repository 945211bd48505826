"""The modes of a beam that moves within an exposure."""

import numpy as np
import pytest
from scipy import ndimage

from magpie_est.physics.source import (
    coherent_part,
    fly_path,
    gaussian_source,
    mode_shares,
    source_modes,
)
from tests.faults import SIDE, beam, specimen

BEAM, SAMPLE = beam()[None], specimen()[:SIDE, :SIDE]


def far_field(waves):
    return np.sum(abs(np.fft.fft2(waves)) ** 2, axis=0)


def moved(offset):
    return np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(BEAM[0]), offset))


def test_a_source_has_the_widths_that_were_asked_for():
    offsets = gaussian_source(0.5, 2)
    np.testing.assert_allclose(offsets.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(offsets.std(axis=0), [0.5, 2])


def test_a_fly_scan_covers_its_travel_evenly():
    offsets = fly_path(np.array([3.0, -4.0]))
    np.testing.assert_allclose(offsets, -offsets[::-1], atol=1e-12)
    np.testing.assert_allclose(len(offsets) * np.diff(offsets, axis=0) - [3, -4], 0, atol=1e-12)


@pytest.mark.parametrize("offsets", [gaussian_source(0.4, 1.2), fly_path(np.array([4.0, 1.0]))])
def test_a_few_modes_give_the_frame_of_all_the_moved_beams(offsets):
    exact = np.mean([far_field([SAMPLE * moved(offset)]) for offset in offsets], axis=0)
    errors = [
        np.linalg.norm(far_field(SAMPLE * source_modes(BEAM, offsets, count)) - exact)
        for count in (1, 3, 6)
    ]
    assert errors[2] < 0.5 * errors[1] < 0.25 * errors[0]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_any_number_of_modes_keeps_the_beams_far_field(count):
    modes = source_modes(BEAM, gaussian_source(1, 1), count)
    assert modes.shape == (count, SIDE, SIDE) and modes.dtype == BEAM.dtype
    np.testing.assert_allclose(far_field(modes), far_field(BEAM), atol=1e-4 * far_field(BEAM).max())


def test_a_larger_source_leaves_less_in_the_first_mode():
    shares = [mode_shares(source_modes(BEAM, gaussian_source(x, x), 6)) for x in (0.01, 0.5, 1)]
    assert shares[0][0] > 0.999 > shares[1][0] > shares[2][0]
    assert all(x.sum() == pytest.approx(1) and (np.diff(x) < 1e-6).all() for x in shares)


def test_the_coherent_part_is_the_beam_again():
    found = coherent_part(source_modes(BEAM, gaussian_source(0.6, 0.6), 5))
    assert abs(np.vdot(found, BEAM)) / np.vdot(BEAM, BEAM).real == pytest.approx(1, abs=0.01)
