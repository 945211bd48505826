"""A detector that sees single photons or electrons, and shares each among neighbouring pixels.

Sharing blurs the beam's edge, which no coherent probe can mimic. And a fit takes the read noise of
the empty pixels, clipped at 0, for scattered light. Both show where arrivals are rare: there the
covariance of neighbours grows with the mean, as the variance does, and the signal with its square.
So the darkest pixels count most, and what pixels share beyond an arrival's reach is taken off.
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


def _share(changes: HostArray, mean: HostArray, floor: float, axis: int) -> float:
    """Along an axis of the frames. All is in arrivals, and `mean` is infinite at bad pixels."""
    used = ndimage.maximum_filter1d(mean, 6, axis, mode="wrap", origin=-1) < RARE
    if used.sum() < LEAST_PIXELS:
        return 0.0
    before, first, second, after = (np.roll(changes, -k, axis + 1)[:, used] for k in (-2, 0, 1, 3))
    level = ndimage.uniform_filter(np.clip(mean, 0, RARE), 5)[used] + DISTINCT * floor
    weights = (1 + level / (level.mean() or 1)) ** -4
    signal = (first * after + before * second) / 2
    together = (first * second - signal) @ weights
    alone = ((first**2 + second**2) / 2 - signal - floor) @ weights
    if alone.sum() <= 0 or together.sum() <= EMPTY * together.std() * len(together) ** 0.5:
        return 0.0
    # A kernel (s, 1 - 2 s, s) correlates neighbours by this much.
    s = np.linspace(0, MOST_SHARED)
    correlations = 2 * s * (1 - 2 * s) / ((1 - 2 * s) ** 2 + 2 * s * s)
    return float(np.interp(together.sum() / alone.sum(), correlations, s))


def estimate_sharing(sample: Sample, noise: Noise) -> Sharing | None:
    """None for whole counts, and for a detector whose read noise hides a single arrival."""
    _, counts, valid = sample
    negative, mean = counts[counts < 0], np.where(valid.all(axis=0), sample.mean_frame, np.inf)
    read_noise = float(np.median(-negative)) / 0.6745 if len(negative) else noise.floor**0.5
    has_rare = np.sum(mean < RARE * noise.gain) >= 4 * LEAST_PIXELS
    if noise.gain <= DISTINCT * max(read_noise, noise.step) or not has_rare:
        return None
    changes, floor = (counts - sample.mean_frame) / noise.gain, (read_noise / noise.gain) ** 2
    down, across = (_share(changes, mean / noise.gain, floor, axis) for axis in (0, 1))
    return Sharing(down, across, read_noise) if down or across or len(negative) else None
