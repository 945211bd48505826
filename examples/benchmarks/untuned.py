"""Instruments and samples that no choice in the package was made on. Never tune on these."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from magpie_est import Geometry
from magpie_est.datasets import spiral_positions
from magpie_est.datasets.instruments import FINE, Instrument, carried, chip, lens, section
from magpie_est.probes import electron_wavelength

SIZE = 64
WIDE = FINE**2 * SIZE
PLANE = np.tensordot([1, 1j], np.indices((WIDE, WIDE)) / FINE - SIZE, 1)  # in the fit's pixels
PUPIL = fft.fftfreq(WIDE, 1 / FINE)[:, None] + 1j * fft.fftfreq(WIDE, 1 / FINE)


def spokes(rng, side):
    """A Siemens star in gold, a little off the middle."""
    z = np.tensordot([1, 1j], np.indices((side, side)) - side / 2, 1) - rng.normal(0, 10)
    gold = ndimage.gaussian_filter(1.0 * (np.sin(rng.integers(12, 24) * np.angle(z)) > 0), FINE / 2)
    return np.exp(-(0.15 + 1j) * rng.uniform(0.3, 1) * gold)


def foam(rng, side):
    """Thin walls between cells."""
    seeds = rng.random((side, side)) > 1 / (FINE * 14) ** 2
    rows, columns = ndimage.distance_transform_edt(seeds, return_indices=True)[1]
    walls = ndimage.morphological_gradient(rows * side + columns, 3) > 0
    return np.exp(-(0.1 + 1j) * rng.uniform(0.8, 1.6) * ndimage.gaussian_filter(1.0 * walls, FINE))


def glass(rng, side):
    """Atoms in no order, a few of them heavy."""
    atoms = (rng.random((side, side)) < 1 / (FINE * 7) ** 2) * rng.choice(
        [1, 1, 1, 3], (side, side)
    )
    phase = ndimage.gaussian_filter(1.0 * atoms, FINE * 1.3)
    return np.exp(1j * rng.uniform(0.4, 0.7) * phase / phase.max())


def raster(count, step):
    return step * np.indices((count, count)).reshape(2, -1).T


def honeycomb(count, step):
    return raster(count, step) @ [[0.87, 0], [0, 1]] + np.outer(
        np.arange(count**2) // count % 2, [0, step / 2]
    )


def laue_lenses(rng):
    """X-rays: two crossed flat lenses with a square pupil, whose foci lie on either side."""
    aperture, radii = rng.uniform(0.12, 0.2), rng.uniform(6, 11, 2) * [1, rng.choice([-1, 1])]
    square = np.maximum(abs(PUPIL.real), abs(PUPIL.imag)) < aperture
    phase = np.pi / aperture * (radii[0] * PUPIL.real**2 + radii[1] * PUPIL.imag**2)
    beam = fft.fftshift(fft.ifft2(square * np.exp(-1j * phase)))
    return Instrument(beam, honeycomb(15, 3.5), spokes, 2e6)


def laser(rng):
    """Light: a Gaussian beam past its waist, on a camera."""
    beam = carried(np.exp(-(abs(PLANE / rng.uniform(2.5, 4)) ** 2)), rng.uniform(70, 110))
    return Instrument(beam, spiral_positions(170, 4.5), foam, 1e7, gain=0.5, read_noise=3)


def vortex(rng):
    """X-rays: a spiral zone plate, out of focus."""
    beam = lens(SIZE, rng.uniform(0.15, 0.22), rng.uniform(8, 12), stop=0.2)
    twist = np.exp(1j * rng.integers(1, 3) * np.angle(PUPIL))
    return Instrument(fft.ifft2(fft.fft2(beam) * twist), spiral_positions(170, 4.5), foam, 3e6)


def slits(rng):
    """X-rays: an oblong opening just upstream."""
    sides = rng.uniform(8, 14, 2)
    opening = (abs(PLANE.real) < sides[0]) & (abs(PLANE.imag) < sides[1])
    beam = carried(ndimage.gaussian_filter(1.0 * opening, 1), rng.uniform(10, 40))
    return Instrument(beam, spiral_positions(170, 4.5), section, 1e7, stage_error=0.3)


def coded_pupil(rng):
    """Soft X-rays: a zone plate with random phases, whose focus is a patch of speckle."""
    rough = ndimage.gaussian_filter(rng.normal(size=PUPIL.shape), rng.uniform(4, 6), mode="wrap")
    pupil = (abs(PUPIL) < rng.uniform(0.15, 0.22)) * np.exp(1.5j * rough / rough.std())
    return Instrument(fft.fftshift(fft.ifft2(pupil)), spiral_positions(200, 3.5), chip, 3e6)


def uncorrected(rng):
    """Electrons: 30 kV with much spherical aberration, on a glass, with the scan turned."""
    aperture = rng.uniform(0.16, 0.22)
    beam = lens(SIZE, aperture, rng.uniform(-9, -5))
    beam = fft.ifft2(fft.fft2(beam) * np.exp(-1j * rng.uniform(1, 3) * abs(PUPIL / aperture) ** 4))
    geometry = Geometry(wavelength=electron_wavelength(30e3), pixel_size=4e-11)
    return Instrument(beam, raster(28, 2.2), glass, 1e5, turn=rng.uniform(-3, 3), geometry=geometry)


def bullseye(rng):
    """Electrons: an aperture of rings, as for strain maps."""
    aperture = rng.uniform(0.17, 0.22)
    rings = np.cos(4 * np.pi * abs(PUPIL) / aperture) > -0.6
    beam = fft.ifft2(fft.fft2(lens(SIZE, aperture, rng.uniform(5, 9))) * rings)
    geometry = Geometry(wavelength=electron_wavelength(300e3), pixel_size=2e-11)
    return replace(uncorrected(rng), beam=beam, geometry=geometry)


KINDS = {
    x.__name__: x for x in (laue_lenses, laser, vortex, slits, coded_pupil, uncorrected, bullseye)
}
OUTLINES = {"uncorrected": 6.0, "bullseye": 6.0}
