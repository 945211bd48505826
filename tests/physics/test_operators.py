import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from magpie_est.arrays import to_host
from magpie_est.physics import probe_refinement, propagation
from magpie_est.physics.projection import MASKED, intensity, project
from magpie_est.physics.windows import Windows
from tests import oracle
from tests.helpers import assert_close, random_complex, small_probe
from tests.strategies import generators, shapes


@given(shapes, generators)
def test_adding_windows_is_the_adjoint_of_cutting_them(shape, rng):
    canvas, patches = random_complex(rng, np.add(shape, 4)), random_complex(rng, (5, *shape))
    windows = Windows(rng.integers(0, 5, (5, 2)), shape, canvas)
    back = windows.add(np.zeros_like(canvas), patches)
    assert_allclose(np.vdot(windows.gather(canvas), patches), np.vdot(canvas, back), atol=1e-11)


@given(shapes, generators, st.booleans())
def test_back_propagation_is_the_adjoint_up_to_the_gain(shape, rng, near):
    transfer = propagation.fresnel_transfer(shape, (1, 2), 3.0) if near else None
    a, b = random_complex(rng, (2, *shape))
    gain = propagation.power_gain(shape, near_field=near)
    forward = np.vdot(propagation.propagate(a, transfer), b)
    assert_allclose(forward, gain * np.vdot(a, propagation.back_propagate(b, transfer)), atol=1e-10)


def test_overlapping_windows_add_up(xp):
    rng = np.random.default_rng(0)
    corners, patches = np.array([[1, 2], [1, 2], [2, 4], [5, 1]]), random_complex(rng, (4, 3, 4))
    expected = random_complex(rng, (9, 8))
    canvas = xp.array(expected)
    for window, patch in zip(oracle.windows(corners, (3, 4)), patches, strict=True):
        expected[window] += patch
    assert_close(Windows(corners, (3, 4), canvas).add(canvas, xp.array(patches)), expected, 1e-15)


def test_a_whole_pixel_shift_is_a_roll(xp):
    probe = xp.array(wave := random_complex(np.random.default_rng(0), (1, 5, 6)))
    ramps = propagation.shift_ramps(xp.array([[1.0, -2.0]]), probe)
    shifted = propagation.ifft2(propagation.fft2(probe) * ramps)
    assert_close(shifted[0, ...], np.roll(wave, (1, -2), (1, 2)), 1e-13)


def test_projection_of_zeros_and_masked_pixels():
    wave, amplitude = np.array([[[[0, 3j, 5]]]]), np.array([[[2.0, 1, MASKED]]])
    assert_allclose(project(wave, amplitude).correction.ravel(), [2, -2j, 0])
    assert project(wave, amplitude).misfit == 8
    recycled = project(wave, amplitude, np.full(wave.shape, -1j))
    assert_allclose(recycled.correction.ravel(), [-2j, -2j, 0])
    assert_allclose(recycled.phase.ravel(), [-1j, 1j, 1])


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("step", [1, 0.5])
def test_a_wave_settles_at_zero_where_nothing_was_counted(dtype, step):
    wave = np.array([[[[0, 1, -1j]]]], dtype)
    for _ in range(1200):
        wave += step * project(wave, np.zeros((1, 1, 3), wave.real.dtype)).correction
    assert_allclose(wave, 0, atol=1e-18)


def test_new_modes_are_distinct_orthogonal_and_weak(xp):
    modes = probe_refinement.with_modes(xp.array(small_probe()[None]), 5)
    flat = to_host(modes).reshape(5, -1)
    gram = abs(flat @ flat.conj().T)
    power = np.diag(gram) / np.trace(gram)
    assert_close(gram, np.diag(np.diag(gram)), 1e-5)
    assert power[0] > 0.9 and power[-1] > 1e-4 and (np.diff(power) < 0).all()


def test_orthogonalising_keeps_the_intensity():
    modes = random_complex(np.random.default_rng(0), (3, 6, 5))
    assert_close(intensity(probe_refinement.orthogonalize(modes)), intensity(modes), 1e-13)
