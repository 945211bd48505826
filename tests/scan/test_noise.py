"""The detector's noise is read off the frames, whatever their unit."""

import numpy as np
import pytest
from scipy import ndimage

from magpie_est import Scan, datasets
from magpie_est.datasets import instruments
from magpie_est.scan.noise import Noise, amplitude_loss, noise_of
from tests.faults import Experiment, beam

E = Experiment()
BRIGHT, DIM = E.intensities(), E.intensities(beam(counts=1e4))
pytestmark = pytest.mark.filterwarnings("ignore:frames has")


def estimated(frames):
    return noise_of(Scan(frames, E.true, dc="center"))


def counts(expected):
    return np.random.default_rng(0).poisson(expected)


@pytest.mark.parametrize("unit", [1, 0.01, 400])
@pytest.mark.parametrize("expected", [BRIGHT, DIM], ids=["bright", "dim"])
def test_counts_in_any_unit(expected, unit):
    assert estimated(counts(expected) * unit) == pytest.approx((unit, 0, unit), rel=1e-4)


@pytest.fixture(scope="module")
def narrow_beam():
    rng = np.random.default_rng(0)
    beam, positions = instruments.lens(64, 0.2, 9), datasets.spiral_positions(80, 5)
    return instruments.Instrument(beam, positions, instruments.section, 5e5).record(rng)[0]


@pytest.mark.parametrize("gain", [0.3, 7.0])
@pytest.mark.parametrize("stored", [np.float32, np.rint])
def test_a_camera_after_its_dark_frame_and_flat_field(narrow_beam, gain, stored):
    rng = np.random.default_rng(1)
    frames = gain * (narrow_beam.frames + rng.normal(0, 4, narrow_beam.shape))
    frames = stored(frames * rng.normal(1, 0.01, narrow_beam.frame_shape))
    noise = noise_of(Scan(frames, narrow_beam.positions))
    assert noise.gain == pytest.approx(gain, rel=0.25)
    assert noise.floor**0.5 == pytest.approx(4 * gain, rel=0.1)


def test_a_beam_whose_tails_fill_the_window_gives_too_high_a_gain_but_the_right_floor():
    noise = estimated(counts(BRIGHT) + np.random.default_rng(1).normal(0, 4, BRIGHT.shape))
    assert 1 < noise.gain < 2.5 and noise.floor**0.5 == pytest.approx(4, rel=0.1)


def test_a_detector_that_spreads_each_electron():
    frames = 300 * ndimage.gaussian_filter(counts(DIM).astype(float), (0, 0.5, 0.5))
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.5)
    assert estimated(frames).gain == pytest.approx(300 * np.sum(kernel**2), rel=0.2)


def test_eight_bits_have_less_than_a_level_to_a_photon(narrow_beam):
    unit = 255 / narrow_beam.frames.max()
    noise = noise_of(Scan(np.rint(narrow_beam.frames * unit), narrow_beam.positions))
    assert noise.step == 1 and unit / 2 < noise.gain < 2 * unit


def test_frames_that_are_free_of_noise():
    assert estimated(BRIGHT).gain < 1e-3 and estimated(BRIGHT).floor < 1e-3


@pytest.mark.parametrize("noise", [Noise(1, 0, 1), Noise(0.4, 9), Noise(0.05, 0, 1)])
@pytest.mark.parametrize("mean", [0.2, 3.0, 500.0])
def test_the_expected_loss_is_that_of_simulated_readings(noise, mean):
    rng = np.random.default_rng(0)
    readings = noise.gain * rng.poisson(mean / noise.gain, 10**5)
    readings = readings + rng.normal(0, noise.floor**0.5, 10**5)
    readings, model = np.rint(readings) if noise.step else readings, np.full(10**5, mean)
    for loss in (amplitude_loss, noise.deviance):
        assert noise.expected(loss, model)[0] == pytest.approx(
            loss(readings, model).mean(), rel=0.12
        )


def test_the_deviance_is_least_at_the_mean_where_the_amplitudes_misfit_is_not():
    readings, models = counts(np.full((10**5, 1), 0.5)), np.linspace(0.05, 1, 20)
    best = [
        models[loss(readings, models).sum(0).argmin()]
        for loss in (Noise(1).deviance, amplitude_loss)
    ]
    assert best[0] == pytest.approx(0.5) and best[1] < 0.3
