"""Probes to start from, and their defocus."""

import numpy as np
from scipy import fft

from ..arrays import HostArray
from ..physics.projection import intensity
from ..probes import from_mean_frame
from ..scan import Scan, access
from . import limits

Probe = tuple[HostArray, str]  # and its origin


def share_at_rim(probe: HostArray) -> float:
    """Of its light, in the outer eighth of the window on each side."""
    light = intensity(probe)
    return float(1 - light[*(slice(n // 8, n - n // 8) for n in light.shape)].sum() / light.sum())


def measured_radius(patch: Scan) -> float:
    """A frame's transform is the exit wave's autocorrelation, twice as wide as the beam."""
    frames = patch.frames if patch.valid is None else patch.frames * patch.valid.all(axis=0)
    power = np.mean(np.abs(fft.ifft2(frames - frames.mean(axis=0))) ** 2, axis=0)
    lags = np.hypot(*np.meshgrid(*(n * fft.fftfreq(n) for n in power.shape), indexing="ij"))
    noise = np.median(power[lags >= min(power.shape) / 2])
    order = np.argsort(lags, axis=None)
    held = np.cumsum((power - noise).ravel()[order])
    share, radii = limits.BEAM_HOLDS
    return max(float(lags.ravel()[order][np.argmax(held >= share * held[-1])]) / radii, 1)


def plain_beams(patch: Scan) -> list[Probe]:
    """A beam in focus, and for a pinhole or a speckled beam a disc of the measured size."""
    found = [(from_mean_frame(patch), "lens")]
    if not access.is_near_field(patch):
        offsets = np.indices(patch.frame_shape) - np.reshape(patch.frame_shape, (2, 1, 1)) // 2
        disc = 1 - np.tanh(np.hypot(*offsets) - measured_radius(patch))
        found.append((disc.astype(np.complex64), "disc"))
    return found


def defocused_beams(patch: Scan) -> list[Probe]:
    spreads = np.outer([1, -1], limits.SPREADS).ravel() * min(patch.frame_shape)
    is_far = not access.is_near_field(patch)
    return [(from_mean_frame(patch, spread=x), "lens") for x in spreads if is_far]
