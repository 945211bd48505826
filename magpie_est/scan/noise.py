"""How much of the frames' variety is shot noise, judged from a sample of them."""

from typing import NamedTuple

import numpy as np

from ..arrays import HostArray, to_host
from . import access
from .scan import Scan

SAMPLE_PIXELS = 2**20
MIN_FRAMES = 16


class Sample(NamedTuple):
    indices: HostArray
    counts: HostArray  # zero where not valid
    valid: HostArray


def take_sample(scan: Scan, pixels: int = SAMPLE_PIXELS) -> Sample:
    """Frames from all over the scan, on the host."""
    usable = np.flatnonzero(~scan.set_aside)
    count = min(max(pixels // (scan.shape[1] * scan.shape[2]), MIN_FRAMES), len(usable))
    indices = np.sort(np.random.default_rng(0).choice(usable, count, replace=False))
    counts, masks = [], []
    for piece, valid in access.read(scan, indices):
        counts.append(to_host(piece))
        masks.append(np.broadcast_to(True if valid is None else to_host(valid), piece.shape))
    mask = np.concatenate(masks)
    return Sample(indices, np.where(mask, np.concatenate(counts), 0), mask)


def quantum(counts: HostArray) -> float:
    """What one photon or electron counts, where values lie on a ladder; otherwise about 0."""
    levels = np.unique(counts[:: len(counts) // 4 + 1])
    gaps = np.diff(levels[levels >= 0][:64])
    return float(np.median(gaps)) if len(gaps) else 0.0


def shot_misfit(expected: HostArray, quantum: float) -> HostArray:
    """The mean of ``(sqrt(counts) - sqrt(expected))^2`` under Poisson's law, pixel by pixel."""
    if not quantum:
        return np.zeros_like(expected)
    means, k = np.r_[0, np.geomspace(1e-3, 60, 80)], np.arange(140)[:, None]
    chances = np.exp(-means) * np.cumprod(np.where(k > 0, means / np.maximum(k, 1), 1), axis=0)
    table = (chances * (np.sqrt(k) - np.sqrt(means)) ** 2).sum(axis=0)
    return quantum * np.interp(expected / quantum, means, table)


def signal_and_noise(sample: Sample, *, any_gain: bool = False) -> tuple[float, float]:
    """The misfit of the mean frame as a model of all, and the part of it that noise explains.

    With `any_gain`, the mean frame is scaled to each frame's counts.
    """
    counts, seen = np.maximum(sample.counts, 0), np.maximum(sample.valid.sum(axis=0), 1)
    total = float(counts.sum(dtype=float)) or 1.0
    mean = counts.sum(axis=0) / seen
    model = np.sqrt(mean, dtype=np.float32) * sample.valid
    if any_gain:
        totals, expected = (np.sum(x, axis=(1, 2), keepdims=True) for x in (counts, model**2))
        model *= np.sqrt(totals / np.maximum(expected, 1e-30))
    misfit = np.sum((np.sqrt(counts) - model) ** 2, dtype=float)
    return misfit / total, float(np.vdot(seen, shot_misfit(mean, quantum(counts)))) / total
