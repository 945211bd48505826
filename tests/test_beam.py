"""A probe's propagation and its focus, against the Gaussian beam's formulas."""

import re

import numpy as np
import pytest

from magpie_est import (
    MAGPIE,
    Beam,
    Geometry,
    datasets,
    find_focus,
    plotting,
    reconstruct,
    save_result,
)
from magpie_est.cli import main
from tests.helpers import small_scan

WAVELENGTH, PIXEL, WAIST = 1e-10, 2e-8, 6e-8
RAYLEIGH = np.pi * WAIST**2 / WAVELENGTH
FULL_WIDTH = WAIST * np.sqrt(2 * np.log(2))
PLACES = np.array([-3.0, 1.5]) * RAYLEIGH


def gaussian(places=PLACES, *, degrees=0, pixel=(PIXEL, PIXEL), shape=(96, 80), waist=WAIST):
    """At the sample, the beam whose waists lie at `places`."""
    y, x = ((np.arange(n) - n // 2) * pitch for n, pitch in zip(shape, pixel, strict=True))
    turned = (x + 1j * y[:, None]) * np.exp(-1j * np.radians(degrees))
    down, across = -np.asarray(places) - 1j * np.pi * waist**2 / WAVELENGTH
    return np.exp(1j * np.pi / WAVELENGTH * (turned.imag**2 / down + turned.real**2 / across))


def fitted_with(probe, geometry):
    """An estimator that holds this probe."""
    probe = probe.astype(np.complex64)
    positions = datasets.raster_positions((2, 2), probe.shape[-2:], 0.9)
    image = np.ones(np.add(probe.shape[-2:], 40), np.complex64)
    return MAGPIE(max_iter=1).fit(datasets.simulate(image, probe, positions, geometry=geometry))


def test_propagation_follows_the_formula_beyond_the_window():
    beam = Beam(gaussian(), PIXEL, WAVELENGTH)
    far = beam.propagated(20 * RAYLEIGH)
    expected = gaussian(PLACES - 20 * RAYLEIGH, shape=far.modes.shape[1:])
    overlap = abs(np.vdot(expected, far.modes)) / np.linalg.norm(expected)
    assert overlap**2 == pytest.approx(beam.intensity.sum(), rel=1e-3)
    assert far.place == 20 * RAYLEIGH
    np.testing.assert_allclose(find_focus(far).place, PLACES, atol=0.01 * RAYLEIGH)


@pytest.mark.parametrize("degrees", [0, 35])
def test_the_focus_of_a_tilted_noisy_beam_on_oblong_pixels(degrees):
    pixel = 1.6e-8, 2.2e-8
    probe = np.roll(gaussian(degrees=degrees, pixel=pixel), (5, -3), (0, 1))
    probe = probe * np.exp(0.4j * np.arange(80)) + np.random.default_rng(0).normal(
        0, 0.01, (96, 80)
    )
    focus = find_focus(Beam(probe, pixel, WAVELENGTH), degrees=degrees)
    np.testing.assert_allclose(focus.place, PLACES, atol=0.03 * RAYLEIGH)
    np.testing.assert_allclose(focus.width, FULL_WIDTH, rtol=0.02)
    np.testing.assert_allclose(focus.depth, 2 * RAYLEIGH, rtol=0.03)
    assert focus.astigmatism == pytest.approx(np.ptp(PLACES), rel=0.02)
    assert np.cos(np.radians(2 * (focus.astigmatism_degrees - degrees - 90))) > 0.999


def test_an_oblique_astigmatism_is_told_though_both_foci_coincide():
    focus = find_focus(Beam(gaussian(degrees=45), PIXEL, WAVELENGTH))
    np.testing.assert_allclose(focus.place, PLACES.mean(), atol=0.03 * RAYLEIGH)
    assert focus.astigmatism == pytest.approx(np.ptp(PLACES), rel=0.02)
    assert focus.astigmatism_degrees == pytest.approx(-45, abs=1)


def test_the_shares_are_those_of_orthogonal_modes_and_all_widen_the_focus():
    first = gaussian()
    second = first * (np.arange(80) - 40)
    second *= np.linalg.norm(first) / np.linalg.norm(second) / 2
    focus = find_focus(Beam([first + second, first - second], PIXEL, WAVELENGTH))
    np.testing.assert_allclose(focus.mode_shares, [0.8, 0.2])
    assert focus.width[0] == pytest.approx(FULL_WIDTH, rel=0.02)
    assert focus.width[1] > 1.2 * FULL_WIDTH


def test_a_cone_beam_is_followed_back_to_its_true_foci():
    nominal, pixel = 4e-3, 2e-7
    places = PLACES - nominal
    shared = {"pixel": (pixel, pixel), "shape": (64, 64)}
    flattened = gaussian(places, **shared) / gaussian([-nominal] * 2, **shared, waist=0)
    lengths = {"wavelength": WAVELENGTH, "distance": 1.0, "pixel_size": pixel}
    model = fitted_with(flattened, Geometry(**lengths, near_field=True, focus_distance=nominal))
    focus = find_focus(model)
    np.testing.assert_allclose(focus.place, places, atol=0.03 * RAYLEIGH)
    np.testing.assert_allclose(focus.width, FULL_WIDTH, rtol=0.02)


@pytest.mark.slow
def test_the_foci_of_a_blindly_fitted_probe_are_within_a_tenth_of_their_depth():
    """Two mirrors with a square pupil, from noisy frames and no stored probe."""
    places, aperture = np.array([-2.6e-4, -1.7e-4]), 1.2e-3
    angles = WAVELENGTH * np.fft.fftfreq(256, PIXEL)
    pupils = (np.abs(angles) < aperture) * np.exp(
        1j * np.pi * np.outer(places, angles**2) / WAVELENGTH
    )
    probe = np.fft.fftshift(np.fft.ifft2(np.outer(*pupils)))[96:160, 96:160]
    probe = (probe / np.abs(probe).max()).astype(np.complex64)
    positions = datasets.spiral_positions(150, 6.0)
    positions -= positions.min(axis=0)
    image = 0.5 + 0.5 * datasets.photo_object(tuple(positions.max(axis=0).astype(int) + 66))
    geometry = Geometry(wavelength=WAVELENGTH, pixel_size=PIXEL)
    scan = datasets.simulate(image, probe, positions, noise=1, geometry=geometry, random_state=0)
    focus = find_focus(reconstruct(scan.with_probe(None), n_jobs=1))
    errors = np.abs(focus.place - places) / focus.depth
    print(focus, f"\nErrors over the depth of focus: {errors.round(3)}")
    assert (errors < 0.1).all()
    np.testing.assert_allclose(focus.width, 0.443 * WAVELENGTH / aperture, rtol=0.05)


def test_the_command_states_and_draws_the_focus(tmp_path, capsys):
    model = fitted_with(gaussian(), Geometry(wavelength=WAVELENGTH, pixel_size=PIXEL))
    save_result(model, path := tmp_path / "$a_$.h5")
    assert main(["info", str(path), "--picture", str(tmp_path / "beam.png")]) == 0
    said = capsys.readouterr().out
    width = re.search(r"focus down +339 .m upstream of the sample, (\S+) nm wide", said)[1]
    assert float(width) == pytest.approx(1e9 * FULL_WIDTH, rel=0.005)
    assert "focus across    170 \N{MICRO SIGN}m downstream" in said
    assert (tmp_path / "beam.png").is_file()


def test_the_caustics_are_brightest_at_their_foci():
    figure = plotting.plot_beam(Beam(gaussian(), PIXEL, WAVELENGTH))
    for ax, place in zip(figure.axes, PLACES, strict=False):
        light, (first, last, *_) = ax.images[0].get_array(), ax.images[0].get_extent()
        size = 1e-3 if "(mm)" in ax.get_xlabel() else 1e-6
        brightest = np.linspace(first, last, light.shape[1])[light.max(axis=0).argmax()]
        assert size * brightest == pytest.approx(place, abs=0.1 * RAYLEIGH)


def test_what_cannot_be_propagated_is_refused():
    with pytest.raises(ValueError, match="without its lengths"):
        find_focus(MAGPIE(max_iter=1).fit(small_scan()[0]))
    with pytest.raises(TypeError, match="load_result"):
        find_focus("result.h5")
    with pytest.raises(ValueError, match="hold some light"):
        Beam(np.zeros((8, 8)), PIXEL, WAVELENGTH)
    with pytest.raises(ValueError, match="shorter distance, in metres"):
        Beam(gaussian(), PIXEL, WAVELENGTH).propagated(300)
