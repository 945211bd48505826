"""Probe modes from the physics that causes them: copies of one beam, moved sideways.

A source of finite size, vibration and the travel of a fly scan all move the beam over the sample
within one exposure. The modes are the strongest orthogonal combinations of the moved copies.
"""

import numpy as np

from ..arrays import HostArray, tiny
from .probe_refinement import orthogonalize
from .projection import intensity
from .propagation import fft2, ifft2, shift_ramps

N_COPIES = 13
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def gaussian_source(rms_rows: float, rms_columns: float) -> HostArray:
    """Equally likely offsets of the beam, which sample a Gaussian of these widths in pixels."""
    order = np.arange(N_COPIES) + 0.5
    radii = np.sqrt(-2 * np.log(order / N_COPIES))
    offsets = radii[:, None] * np.c_[np.cos(GOLDEN_ANGLE * order), np.sin(GOLDEN_ANGLE * order)]
    offsets -= offsets.mean(axis=0)
    root = np.linalg.cholesky(np.cov(offsets.T, ddof=0))  # a few points are not quite round
    return offsets @ np.linalg.inv(root).T * [rms_rows, rms_columns]


def fly_path(travel: HostArray) -> HostArray:
    """Equally likely offsets of a beam that moves evenly by `travel` pixels in an exposure."""
    return np.outer((np.arange(N_COPIES) + 0.5) / N_COPIES - 0.5, travel)


def source_modes(probe: HostArray, offsets: HostArray, n_modes: int) -> HostArray:
    """The strongest modes of a probe that is moved by each of the offsets.

    Moving a beam does not change its far field, so the modes are scaled to make up, direction by
    direction, for the light of those that are left out.
    """
    spectrum = fft2(probe)
    copies = spectrum * shift_ramps(offsets.astype(np.float32), probe)
    modes = orthogonalize(copies.reshape(-1, *probe.shape[1:]))[:n_modes]
    return ifft2(modes * np.sqrt(intensity(spectrum) / (intensity(modes) + tiny(modes))))


def coherent_part(probe: HostArray) -> HostArray:
    """One mode with the phase of the strongest, and with the far field of them all."""
    return source_modes(probe, np.zeros((1, 2)), 1)


def mode_shares(probe: HostArray) -> HostArray:
    """The share of the power in each orthogonal mode, strongest first."""
    powers = np.sum(np.abs(orthogonalize(probe)) ** 2, axis=(1, 2), dtype=float)
    return powers / powers.sum()
