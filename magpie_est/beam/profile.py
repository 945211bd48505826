"""The beam's intensity along one direction, summed over the other, in any plane.

That sum does not depend on how the beam spreads along the other direction. So each line of the
window is propagated by itself, in one dimension.
"""

import numpy as np
from scipy import fft

from ..arrays import HostArray
from .rays import Rays
from .wave import Beam, fresnel_factor

PADDING = 4  # windows, for the beam to spread into
KEPT_POWER = 0.999  # the rest is a fit's noise, in very many faint lines


def _fewest_lines(lines: HostArray) -> HostArray:
    """Orthogonal lines with the same mutual intensity as these, without the faintest."""
    powers, shapes = np.linalg.eigh(lines.T @ lines.conj())  # faintest first
    is_kept = np.cumsum(powers) > (1 - KEPT_POWER) * powers.sum()
    return (shapes[:, is_kept] * np.sqrt(powers[is_kept])).T


class Profile:
    """Along axis 0, which is down, or axis 1. Places are in metres downstream of the sample."""

    def __init__(self, beam: Beam, rays: Rays, axis: int) -> None:
        along_last = np.moveaxis(beam.modes, axis + 1, -1)
        lines = _fewest_lines(along_last.reshape(-1, along_last.shape[-1]))
        light = np.sum(np.abs(lines) ** 2, axis=0)
        centre = np.average(np.arange(len(light)), weights=light)
        size = fft.next_fast_len(PADDING * len(light))
        frequencies = fft.fftshift(fft.fftfreq(size))
        to_middle = np.exp(2j * np.pi * frequencies * (centre - size / 2))
        spectra = fft.fftshift(fft.fft(lines / np.sqrt(light.sum()), size), axes=1) * to_middle

        self._spectra = spectra.astype(np.complex64)
        self._angles = beam.wavelength * frequencies / beam.pixel_size[axis] - rays.direction[axis]
        self._beam = beam
        self.length = size * beam.pixel_size[axis]  # in metres, with the beam's axis in the middle

    def at(self, place: float, fineness: int = 2) -> HostArray:
        """The share of the power per metre, at `fineness` points in each pixel."""
        factor = fresnel_factor(self._angles, place - self._beam.place, self._beam.wavelength)
        waves = fft.ifft(self._spectra * factor.astype(np.complex64), fineness * len(factor))
        light = np.sum(np.abs(waves) ** 2, axis=0, dtype=float)
        return light / (light.mean() * self.length)

    def effective_width(self, place: float) -> float:
        """The squared integral over the integral of the square. Faint tails hardly count in it."""
        return float(1 / (np.mean(self.at(place) ** 2) * self.length))

    def full_width(self, place: float) -> float:
        """Between the outermost points that have half the largest intensity."""
        light = self.at(place, fineness=8)
        half = light.max() / 2
        first, last = np.flatnonzero(light >= half)[[0, -1]]
        if first == 0 or last == len(light) - 1:
            return self.length
        left = np.interp(half, light[[first - 1, first]], [first - 1, first])
        right = np.interp(half, light[[last + 1, last]], [last + 1, last])
        return float((right - left) * self.length / len(light))
