"""Frames that no model explains: found by their looks before a fit, and by their misfit after."""

import numpy as np

from ..arrays import HostArray, to_host
from ..engines import Workload
from ..scan import Scan, access
from ..scan.noise import Sample, signal_and_noise, take_sample
from ..solvers.beam import local_median

BLANK, ABSURD = 1e-3, 1e3  # times the median frame's counts
UNLIKE = 0.25  # a misfit with the usual frame; 2 is nothing in common
APART = 4.0  # times the neighbours'
MOST = 0.2  # of the frames: beyond that the model is at fault, not they


def blank_and_absurd(totals: HostArray) -> tuple[HostArray, HostArray]:
    median = np.median(totals[totals > 0])
    return totals < BLANK * median, totals > ABSURD * median


def _usual_amplitude(sample: Sample) -> HostArray:
    counts = np.maximum(sample.counts, 0)
    shapes = counts / np.maximum(counts.sum(axis=(1, 2), keepdims=True), 1e-30)
    return np.sqrt(shapes.sum(axis=0) / np.maximum(sample.valid.sum(axis=0), 1))


def _stand_apart(values: HostArray, positions: HostArray, usable: HostArray) -> HostArray:
    usual = np.maximum(local_median(values, positions, usable), np.median(values[usable]))
    return usable & (values > APART * usual)


def unlike_frames(work: Workload) -> HostArray:
    """Whether each frame looks nothing like its neighbours, whatever its brightness."""
    usual, rows = work.once(lambda: _usual_amplitude(take_sample(work.scan))).ravel(), []
    for counts, valid in access.read(work.own, np.arange(len(work.own))):
        shape = counts.shape
        counts, power = np.maximum(to_host(counts), 0).reshape(shape[0], -1), usual @ usual
        if valid is not None:
            mask = to_host(valid).reshape(-1, len(usual))
            counts, power = np.where(mask, counts, 0), mask @ usual**2
        norms = np.sqrt(counts.sum(axis=1, dtype=float) * power)
        rows.append(2 - 2 * (np.sqrt(counts) @ usual) / np.maximum(norms, 1e-300))
    distances, totals = work.all_frames(np.concatenate(rows)), work.statistics.totals
    # A dim frame differs by its shot noise alone.
    distances *= np.minimum(totals / np.median(totals[totals > 0]), 1)
    return (distances > UNLIKE) & _stand_apart(distances, work.scan.positions, totals > 0)


def unexplained_frames(scan: Scan, misfits: HostArray, totals: HostArray) -> HostArray:
    """Whether each frame's misfit stands far above those around it, and above the mean frame's."""
    usable = totals > 0
    relative = misfits / np.maximum(totals, np.median(totals[usable]))
    found = _stand_apart(relative / 2, scan.positions, usable)
    if found.any():
        found &= relative > 1.5 * signal_and_noise(take_sample(scan), any_gain=True)[0]
    return found if found.mean() <= MOST else np.zeros_like(found)
