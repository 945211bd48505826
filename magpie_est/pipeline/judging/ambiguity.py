"""What the positions leave open between the image and a probe that is fitted too.

A wave exp(ikr) that has one phase at all positions can multiply the image and divide the probe,
and no frame changes. At one spot every wave does so, on a line each wave across it, and on a raster
each wave with the raster's period. The structure factor of the positions is 1 for just those.
"""

import numpy as np
from scipy import ndimage

from ...arrays import HostArray
from ...metrics import remove_phase_ramp
from ...physics.probe_refinement import radius_of
from .patch import BLUR, Patch

OPEN = 0.5  # of the structure factor's power, from which on a wave counts as open
ABOVE_RING = 10.0  # times the median power at its frequency, which chance gives once in 1,000 times
ABOVE_RAY = 4.0  # times the power at the next frequencies in its direction
MOST_PEAKS = 64  # the strongest; at one spot, every wave is a peak
CYCLES = 1.5  # of a wave across the beam; one with fewer is part of the beam's own shape


def _frequencies(shape: tuple[int, ...]) -> HostArray:
    """In cycles per pixel, of shape (2, rows, columns)."""
    return np.array(np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))


def _openness(positions: HostArray, shape: tuple[int, ...]) -> HostArray:
    """The structure factor's power for the waves that are open, and 0 for all others."""
    down, across = (
        np.exp(2j * np.pi * np.outer(np.fft.fftfreq(n), x))
        for n, x in zip(shape, positions.T, strict=True)
    )
    power = np.abs(down @ across.T / len(positions)) ** 2
    return np.where(power > OPEN, power, 0)


def _ring_means(power: HostArray) -> HostArray:
    """Each value replaced by the mean of those at its distance from the origin."""
    rings = np.rint(np.hypot(*_frequencies(power.shape)) * min(power.shape) / 2).astype(int)
    sums, sizes = (np.bincount(rings.ravel(), weights) for weights in (power.ravel(), None))
    return sums[rings] / sizes[rings]


def _blurring(shape: tuple[int, ...]) -> HostArray:
    """The share of each wave's power that is left under the blur of the stated error."""
    return np.exp(-((2 * np.pi * BLUR) ** 2) * np.sum(_frequencies(shape) ** 2, axis=0))


def _fine_grid(patch: Patch) -> tuple[int, ...]:
    """A shape whose spectrum is fine enough to show the structure factor's peaks."""
    sides = np.maximum(2 * np.ptp(patch.state.positions, axis=0), patch.state.canvas.shape)
    return tuple(sides.astype(int).tolist())


def share_open(patch: Patch) -> float:
    """The share of the image's power that lies in open waves, if no direction is special."""
    image, shape = patch.state.image, _fine_grid(patch)
    scanned = remove_phase_ramp(image[patch.area])
    taper = np.outer(*map(np.hanning, scanned.shape))
    features = taper * (scanned - np.average(scanned, weights=taper))
    power = _ring_means(np.abs(np.fft.fft2(features, shape)) ** 2) * _blurring(shape) + 1e-30
    # Within the area, the longest waves are only a constant and a ramp, which are always open.
    cycles = np.abs(_frequencies(shape)) * np.reshape(scanned.shape, (2, 1, 1))
    openness = _openness(patch.state.positions, shape) * (cycles.max(axis=0) > 1)
    return float(np.average(openness, weights=power))


def _ripples(probe: HostArray, shape: tuple[int, ...]) -> HostArray:
    """The power of each wave in the probe's logarithm, apart from its tilt and its defocus."""
    terms = np.c_[np.ones(probe.size), np.indices(probe.shape).reshape(2, -1).T]
    sums, norms = np.zeros(shape, complex), np.full(shape, 1e-30)
    for axis, frequencies in enumerate(_frequencies(shape)):
        # Steps between neighbours need no unwrapping.
        ahead = np.roll(probe, -1, axis)
        weights = np.abs(ahead * probe)
        steps = np.log((ahead + 1e-30) / (probe + 1e-30))
        roots = np.sqrt(weights).ravel()
        smooth = terms @ np.linalg.lstsq(terms * roots[:, None], steps.ravel() * roots)[0]
        rest = (steps - smooth.reshape(probe.shape)) * weights / weights.sum()
        response = np.exp(2j * np.pi * frequencies) - 1
        sums += response.conj() * np.fft.fft2(rest, shape)
        norms += np.abs(response) ** 2
    return np.abs(sums / norms) ** 2


def taken_by_probe(patch: Patch) -> float:
    """The rms of the probe's ripples that are in step with the scan, and unlike its others.

    A beam knows nothing of the scan, so those are the sample's.
    """
    probe, shape = patch.state.probe[0].astype(complex), _fine_grid(patch)
    openness, ripples = _openness(patch.state.positions, shape), _ripples(probe, shape)
    frequencies = _frequencies(shape)
    sizes, spread = np.hypot(*frequencies), 1 / (2 * radius_of(patch.state.probe))
    is_peak = (openness > 0) & (openness == ndimage.maximum_filter(openness, 3, mode="wrap"))
    is_peak &= sizes > CYCLES * spread
    peaks = np.argwhere(is_peak)[np.argsort(-ripples[is_peak])[:MOST_PEAKS]]
    power = 0.0
    for peak in map(tuple, peaks):
        in_ring = np.median(ripples[np.abs(sizes - sizes[peak]) < spread / 2])
        # The fringes of a square aperture lie along the axes, but at many frequencies.
        factors = 1 + np.array([-1, 1]) * spread / sizes[peak]
        places = np.outer(frequencies[:, *peak] * shape, factors)
        along_ray = ndimage.map_coordinates(ripples, places, order=1, mode="grid-wrap").mean()
        if ripples[peak] > max(ABOVE_RING * in_ring, ABOVE_RAY * along_ray):
            power += ripples[peak] * np.exp(-((2 * np.pi * BLUR * sizes[peak]) ** 2))
    return float(np.sqrt(power))
