"""Frames that are out of step with their positions: frame k + lag belongs at position k.

Neighbouring positions give frames that look alike. Under a wrong lag, some pairs that are taken for
neighbours lie far apart, as on the two sides of a raster's flyback.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import HostArray
from .canvas import typical_step

BINS = 16  # along each side of a frame
MOST_FRAMES = 4096


class Lag(NamedTuple):
    frames: int
    score: float  # standard errors by which the rival lag's own pairs are less alike
    seam: int  # a frame of such a pair


def looks(counts: HostArray) -> HostArray:
    """A short row for each frame, whatever its brightness, with the same noise in every entry."""
    for axis in (1, 2):
        starts = np.arange(0, counts.shape[axis], -(-counts.shape[axis] // BINS))
        counts = np.add.reduceat(counts, starts, axis, dtype=np.float32)
    rows = np.maximum(counts, 0).reshape(len(counts), -1)
    return np.sqrt(rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-30))


def rows_to_look_at(positions: HostArray, n_pixels: int) -> HostArray:
    """A run of frames in the middle of the scan, which spans several rows of a square raster."""
    count = int(np.clip(8 * len(positions) ** 0.5, 2**22 // n_pixels, MOST_FRAMES))
    start = max(len(positions) - count, 0) // 2
    return np.arange(start, min(start + count, len(positions)))


def best_lag(rows: HostArray, positions: HostArray, lags: Iterable[int], rival: int | None) -> Lag:
    """The lag under which neighbours' `looks` agree best, against `rival` or else the runner-up."""
    pairs = KDTree(positions).query_pairs(1.1 * typical_step(positions), output_type="ndarray")
    is_lit = np.sum(rows, axis=1) > 0
    rows = rows - rows[is_lit].mean(axis=0)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
    correlations = rows @ rows.T

    def unlikeness(lag: int) -> tuple[HostArray, HostArray]:
        some = pairs[((pairs + lag >= 0) & (pairs + lag < len(rows))).all(axis=1)] + lag
        i, j = some[is_lit[some].all(axis=1)].T
        return i * len(rows) + j, 1 - correlations[i, j]

    found = {lag: x for lag in sorted(lags, key=abs) if len((x := unlikeness(lag))[0])}
    if len(found) < 2:
        return Lag(0, 0.0, 0)
    # A lag that only leaves out more frames at the ends must not win by that.
    usual = np.mean(np.concatenate([values for _, values in found.values()]))
    costs = {
        lag: np.sum(values - usual) + abs(lag) * values.std() for lag, (_, values) in found.items()
    }
    best, second = sorted(costs, key=costs.__getitem__)[:2]
    (keys, values), (other_keys, other) = found[best], found[second if rival is None else rival]
    is_own, is_others = ~np.isin(keys, other_keys), ~np.isin(other_keys, keys)
    if min(is_own.sum(), is_others.sum()) < 2:
        return Lag(best, 0.0, 0)
    # They must be unlike the common run of pairs, and not merely unlike the best lag's own.
    gap = other[is_others].mean() - max(values[is_own].mean(), usual)
    score = gap / (values.std() * np.sqrt(1 / is_own.sum() + 1 / is_others.sum()) + 1e-30)
    seams = other_keys[is_others] // len(rows)
    return Lag(best, float(score), int(seams[len(seams) // 2]))
