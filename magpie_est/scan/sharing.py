"""A detector that sees single photons or electrons, and shares each among neighbouring pixels.

Sharing blurs the beam's edge, which no coherent probe can mimic. And a fit takes the read noise of
the empty pixels, clipped at 0, for scattered light. Both show where arrivals are rare: there the
covariance of neighbours grows with the mean, as the variance does, and the signal with its square.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from .filtered import filled
from .noise import LEAST_PIXELS, Noise
from .sample import Sample

RARE = 0.5  # arrivals in a pixel of a frame
DISTINCT = 12.0  # times the read noise, for an arrival that no noise can be taken for
EMPTY = 4.0  # times the read noise; a pixel with less holds no arrival
MOST_SHARED = 0.17  # with each side; undoing more would raise the read noise tenfold
TAPS = 9


class Sharing(NamedTuple):
    down: float  # the share that goes to each of two neighbours along a column
    across: float
    read_noise: float  # rms, in the frames' unit

    def undone(self, sample: Sample) -> tuple[HostArray, HostArray]:
        counts, noise = filled(sample), self.read_noise
        for axis, share in ((1, self.down), (2, self.across)):
            transfer = 1 - 4 * share * np.sin(np.pi * np.fft.rfftfreq(TAPS)) ** 2
            taps = np.fft.fftshift(np.fft.irfft(1 / transfer, TAPS))
            counts = ndimage.correlate1d(counts, taps, axis, mode="wrap")
            noise *= float(np.linalg.norm(taps))
        return np.where(counts > EMPTY * noise, counts, 0), sample.valid


def estimate_sharing(sample: Sample, noise: Noise) -> Sharing | None:
    """None for whole counts, and for a detector whose read noise hides a single arrival."""
    _, counts, valid = sample
    negative, mean = counts[counts < 0], sample.mean_frame
    read_noise = float(np.median(-negative)) / 0.6745 if len(negative) else noise.floor**0.5
    rare = valid.all(axis=0) & (mean < RARE * noise.gain)
    if noise.gain < DISTINCT * max(read_noise, noise.step) or rare.sum() < 4 * LEAST_PIXELS:
        return None
    changes, shares = (counts - mean) / noise.gain, []
    for axis in (0, 1):
        both = rare & np.roll(rare, 1, axis)
        level = (mean + np.roll(mean, 1, axis))[both] / 2 / noise.gain
        if len(np.unique(level)) < LEAST_PIXELS:
            return None
        first, second = changes[:, both], np.roll(changes, 1, axis + 1)[:, both]
        moments = np.mean([(first**2 + second**2) / 2, first * second], axis=1, dtype=float)
        weights = (level + level.mean()) ** -0.5
        (_, slopes, _), errors = np.polyfit(level, moments.T, 2, w=weights, cov=True)
        is_shared = slopes[0] > 0 and slopes[1] > EMPTY * errors[1, 1, 1] ** 0.5
        # A kernel (s, 1 - 2 s, s) correlates neighbours by this much.
        s = np.linspace(0, MOST_SHARED)
        correlations = 2 * s * (1 - 2 * s) / ((1 - 2 * s) ** 2 + 2 * s * s)
        shares.append(
            float(np.interp(slopes[1] / slopes[0], correlations, s)) if is_shared else 0.0
        )
    return Sharing(shares[0], shares[1], read_noise) if any(shares) or len(negative) else None
