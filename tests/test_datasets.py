from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from magpie_est import Scan, datasets, probes
from tests.helpers import assert_close


def rms_radius(probe):
    rows, columns = np.indices(probe.shape) - len(probe) // 2
    return np.average(rows**2 + columns**2, weights=abs(probe) ** 2) ** 0.5


def test_noise_has_the_papers_mean_and_variance():
    noisy = datasets.poisson_noise(np.full((4, 200, 200), 3.0), 0.4, random_state=0)
    assert (noisy.mean(), noisy.var()) == pytest.approx((3, 1.2), rel=0.02)


def test_the_zone_plate_follows_its_optics():
    probe = probes.zone_plate(defocus=500e-6)
    outer = 500e-6 * 1.4e-10 / (2 * 50e-9) / 20e-9
    assert rms_radius(probe) == pytest.approx(outer * ((1 + 1 / 9) / 2) ** 0.5, rel=0.05)
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, 20e-9)] * 2)) * 2 * 50e-9
    light = abs(np.fft.fft2(probe)) ** 2
    assert light[(frequency > 0.3) & (frequency < 1.05)].sum() > 0.98 * light.sum()


def test_the_electron_probe_follows_its_optics():
    optics = {"pixel_size": 2e-11, "wavelength": probes.electron_wavelength(200e3)}
    probe = probes.electron_probe((128, 128), convergence=0.02, defocus=-30e-9, **optics)
    assert rms_radius(probe) == pytest.approx(30 / 2**0.5, rel=0.05)
    with pytest.raises(ValueError, match="radians"):
        probes.electron_probe((8, 8), convergence=20, **optics)


def test_the_guess_reproduces_the_mean_frame_at_any_spread():
    frame = abs(np.fft.fft2(probes.zone_plate())) ** 2
    guess = probes.from_mean_frame(Scan(np.fft.fftshift(frame)[None], [[0, 0]]), spread=20)
    assert_close(abs(np.fft.fft2(guess)) ** 2, frame, 1e-5)
    assert rms_radius(guess) == pytest.approx(20, rel=0.1)


def test_the_spiral_is_evenly_spaced():
    positions = datasets.spiral_positions(300, 10)
    nearest = KDTree(positions).query(positions, 2)[0][:, 1]
    assert positions.min() == 0 and 8.5 < np.median(nearest) < 11


@pytest.mark.parametrize("make", [datasets.photo_object, datasets.circuit_object])
def test_objects_are_reproducible_and_have_contrast(make):
    image = make((61, 90))
    assert image.shape == (61, 90) and np.array_equal(image, make((61, 90)))
    assert abs(image).max() <= 1.0001 and abs(image).std() > 0.05 and np.angle(image).std() > 0.1


def test_an_instrument_is_repeatable_and_its_truth_explains_its_frames():
    scan, truth = datasets.make_instrument_scan(frame_size=32, random_state=3)
    again, _ = datasets.make_instrument_scan(frame_size=32, random_state=3)
    assert scan.probe is None and np.array_equal(scan.frames, again.frames)
    model = np.fft.fftshift(
        datasets.simulate(truth.image, truth.probe, truth.positions).frames, (1, 2)
    )
    model *= scan.frames.sum() / model.sum()
    misfit, featureless = (
        np.sum((np.sqrt(x) - np.sqrt(scan.frames)) ** 2) for x in (model, scan.frames.mean(axis=0))
    )
    assert 0.01 * featureless < misfit < 0.4 * featureless  # near to the fit's model, but not it
    with pytest.raises(ValueError, match="kind must be"):
        datasets.make_instrument_scan("telescope")


def test_an_instruments_error_forgives_a_shift_but_no_twin_and_no_scale():
    _, truth = datasets.make_instrument_scan("pinhole", frame_size=32, random_state=0)

    def error(image, positions):
        return truth.error(
            SimpleNamespace(reconstruction_=image, positions_=positions, origin_=(0, 0))
        )

    assert error(2j * np.roll(truth.image, 3, axis=0), truth.positions + np.array([2, 0])) < 0.01
    assert error(truth.image[::-1, ::-1].conj(), len(truth.image) - 32 - truth.positions) > 0.5
    assert error(ndimage.zoom(truth.image, 1.1), 1.1 * truth.positions) > 0.15
