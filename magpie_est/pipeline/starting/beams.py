"""Guesses of the probe that need only the mean frame and the beam's size."""

import numpy as np
from scipy import fft

from ...arrays import HostArray
from ...probes import from_mean_frame
from ...scan import Scan, access

Guess = tuple[HostArray, str]  # a probe, and its origin
# Under a beam of radius r, this share of the autocorrelation's power lies within so many r.
HELD_SHARE, HELD_RADII = 0.97, 1.3
SPREADS = 0.05, 0.1, 0.17  # rms radii of the defocused beams, over the frame's size


def measured_radius(patch: Scan) -> float:
    """The beam's radius in pixels. A frame's transform is the exit wave's autocorrelation."""
    frames = patch.frames if patch.valid is None else patch.frames * patch.valid.all(axis=0)
    power = np.mean(np.abs(fft.ifft2(frames - frames.mean(axis=0))) ** 2, axis=0)
    rows, columns = (n * fft.fftfreq(n) for n in power.shape)
    lags = np.hypot(rows[:, None], columns)
    noise = np.median(power[lags >= min(power.shape) / 2])
    order = np.argsort(lags, axis=None)
    held = np.cumsum((power - noise).ravel()[order])
    reach = lags.ravel()[order][np.argmax(held >= HELD_SHARE * held[-1])]
    return max(float(reach) / HELD_RADII, 1)


def plain_beams(patch: Scan) -> list[Guess]:
    """A beam in focus, and for a pinhole or a speckled beam a disc of the measured size."""
    guesses = [(from_mean_frame(patch), "lens")]
    if not access.is_near_field(patch):
        offsets = np.indices(patch.frame_shape) - np.reshape(patch.frame_shape, (2, 1, 1)) // 2
        disc = 1 - np.tanh(np.hypot(*offsets) - measured_radius(patch))
        guesses.append((disc.astype(np.complex64), "disc"))
    return guesses


def defocused_beams(patch: Scan) -> list[Guess]:
    """Far-field beams of several widths, on both sides of their focus."""
    if access.is_near_field(patch):
        return []
    spreads = np.outer([1, -1], SPREADS).ravel() * min(patch.frame_shape)
    return [(from_mean_frame(patch, spread=spread), "lens") for spread in spreads]
