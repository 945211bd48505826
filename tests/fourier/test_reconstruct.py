"""Fourier ptychography against the truth of a simulated LED microscope."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import resample

from magpie_est import ImageWarning, fourier
from magpie_est.fourier import simulation
from magpie_est.metrics import complex_error

DEFOCUS, SHIFT = 40e-6, (1.2e-3, -0.7e-3)


def on_grid_of(truth, result):
    rows, columns = truth.specimen.shape
    return resample(resample(result.specimen_, rows, axis=0), columns, axis=1)


def correlation(result, truth):
    return np.corrcoef(np.abs([on_grid_of(truth, result).ravel(), truth.specimen.ravel()]))[0, 1]


@pytest.fixture(scope="module")
def microscope():
    return fourier.make_stack(defocus=DEFOCUS, array_shift=SHIFT, random_state=0)


@pytest.fixture(scope="module")
def result(microscope):
    return fourier.reconstruct(microscope[0])


def is_dark(stack):
    means = stack.images.mean(axis=(1, 2))
    return means < 0.3 * means.max()


def test_the_specimen_is_found_despite_a_defocus_and_a_shifted_array(microscope, result):
    stack, truth = microscope
    assert result.report_.verdict == "trustworthy"
    assert correlation(result, truth) > 0.95
    assert complex_error(on_grid_of(truth, result), truth.specimen) < 0.2  # so not the twin
    assert result.defocus_ == pytest.approx(DEFOCUS, abs=2e-6)
    assert result.report_.figures["array_shift"] == pytest.approx(SHIFT, abs=2e-4)
    assert len(result.specimen_) * result.pixel_size_ == pytest.approx(64 * stack.pixel_size)
    half_period = result.report_.frc_resolution * result.pixel_size_
    assert half_period < 0.5 * stack.wavelength / (2 * stack.numerical_aperture)


def test_single_leds_and_their_brightness_are_found():
    faults = {"array_turn": 0.08, "led_scatter": 3e-4, "brightness_spread": 0.25}
    stack, truth = fourier.make_stack(**faults, defocus=-DEFOCUS, random_state=1)
    result = fourier.reconstruct(stack)
    is_used = np.isfinite(result.brightness_)
    assert np.flatnonzero(~is_used).tolist() == result.report_.frames_left_out.tolist()
    assert (result.leds_ - truth.leds)[is_used].std(axis=0).max() < 1.5e-4
    assert np.log(result.brightness_ / truth.brightness)[is_used].std() < 0.125
    assert result.report_.figures["array_turn"] == pytest.approx(0.08, abs=0.03)


def test_the_pupil_is_found_upright(monkeypatch):
    def coma(rows, columns):  # in radii of the pupil
        return 0.3 * np.sqrt(8) * (3 * (rows**2 + columns**2) - 2) * rows

    def pupil(side, defocus, plain=simulation._pupil):
        sines = simulation.WAVELENGTH * np.fft.fftfreq(side, simulation.PIXEL_SIZE / 4)
        return plain(side, defocus) * np.exp(1j * coma(sines[:, None] / 0.1, sines / 0.1))

    monkeypatch.setattr(simulation, "_pupil", pupil)
    stack, _ = fourier.make_stack(leds_per_side=7, array_shift=SHIFT, random_state=2)
    result = fourier.reconstruct(stack)
    assert result.aberrations_["coma along rows"] == pytest.approx(0.3, abs=0.07)
    sines = stack.wavelength * np.fft.fftshift(np.fft.fftfreq(len(result.pupil_), stack.pixel_size))
    error = result.pupil_ * np.exp(-1j * coma(sines[:, None] / 0.1, sines / 0.1))
    assert np.angle(error[np.abs(error) > 0.5]).std() < 0.12


@pytest.mark.parametrize("exposure", [0.1, 20])
def test_the_dark_field_may_have_an_exposure_of_its_own(microscope, exposure):
    stack, truth = microscope
    factors = np.where(is_dark(stack), exposure, 1)[:, None, None]
    result = fourier.reconstruct(replace(stack, images=stack.images * factors))
    assert result.report_.figures["dark_field_exposure"] == pytest.approx(exposure, rel=0.4)
    assert correlation(result, truth) > 0.975


def test_a_dark_level_a_dead_led_and_a_wrong_aperture_are_mended_in_oblong_images(microscope):
    stack, truth = microscope
    images = stack.images[:, :47, :60] + 300
    images[3] = 0
    result = fourier.reconstruct(replace(stack, images=images, numerical_aperture=0.09))
    assert {"dark_level", "black_images", "aperture"} <= set(result.report_.codes)
    assert result.report_.figures["numerical_aperture"] == pytest.approx(0.1, rel=0.03)
    assert correlation(result, truth._replace(specimen=truth.specimen[:188, :240])) > 0.975


def shuffled_dark_field(stack):
    leds = stack.leds.copy()
    leds[is_dark(stack)] = np.random.default_rng(0).permutation(leds[is_dark(stack)])
    return replace(stack, leds=leds)


def sparse(stack):
    kept = np.arange(81).reshape(9, 9)[::2, ::2].ravel()
    return replace(stack, images=stack.images[kept], leds=stack.leds[kept])


def close_to_the_specimen(stack):
    return replace(stack, leds=stack.leds / 20, led_distance=stack.led_distance / 20)


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (lambda stack: replace(stack, leds=stack.leds[:, ::-1]), "unexplained"),
        (lambda stack: replace(stack, images=np.ones_like(stack.images)), "unexplained"),
        (lambda stack: replace(stack, pixel_size=0.7 * stack.pixel_size), "optics"),
        (shuffled_dark_field, "halves_differ"),
        (sparse, "overlap"),
        (sparse, "few_bright"),
        (close_to_the_specimen, "wide_field"),
    ],
)
def test_the_verdict_objects(microscope, spoil, code):
    with pytest.warns(ImageWarning):
        report = fourier.reconstruct(spoil(microscope[0])).report_
    assert report.verdict != "trustworthy" and code in report.codes and report.advice


def test_a_run_repeats_and_leaves_its_input_alone(microscope, result):
    before = microscope[0].images.copy()
    np.testing.assert_array_equal(fourier.reconstruct(microscope[0]).specimen_, result.specimen_)
    np.testing.assert_array_equal(microscope[0].images, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": np.ones((81, 64))}, "must have shape"),
        ({"images": np.full((81, 16, 16), np.nan)}, "NaN"),
        ({"images": np.zeros((81, 16, 16))}, "no light"),
        ({"images": np.ones((81, 16, 16), complex)}, "real numbers"),
        ({"leds": np.zeros((80, 2))}, "a place for each image"),
        ({"leds": np.arange(162).reshape(81, 2) + 1}, "in metres"),
        ({"led_distance": 80}, "one direction"),
        ({"wavelength": 520}, "resolved points"),
        ({"wavelength": None}, "positive number"),
        ({"pixel_size": 6.5e-6}, "over the magnification"),
        ({"numerical_aperture": 1.2}, "immersion"),
    ],
)
def test_bad_input_is_named(microscope, change, message):
    with pytest.raises(ValueError, match=message):
        replace(microscope[0], **change)


def test_bare_images_are_refused(microscope):
    with pytest.raises(TypeError, match="ImageStack"):
        fourier.reconstruct(microscope[0].images)


def test_the_manual_lists_the_code_of_every_finding():
    source = "".join(path.read_text() for path in Path(fourier.__file__).parent.glob("*.py"))
    codes = set(re.findall(r'(?:correction|doubt|Finding)\(\s*"(\w+)"', source))
    manual = (Path(__file__).parents[2] / "docs" / "fourier.md").read_text()
    assert len(codes) > 15
    assert not {code for code in codes if f"`{code}`" not in manual}
