"""Frames that no model explains: found by their looks before a fit, and by their misfit after."""

import warnings
from dataclasses import replace

import numpy as np

from ...arrays import HostArray, to_host
from ...engines import Workload
from ...record import Record
from ...report import CORRECTION, Finding
from ...scan import DataWarning, access
from ...scan.noise import signal_and_noise
from ...scan.sample import Sample, take_sample
from ...solvers.beam import local_median
from .. import limits
from ..diagnosis import about_frames, blank_and_absurd, listed
from ..job import Job


def _finding(job: Job, code: str, words: str, rows: HostArray) -> Finding:
    numbers = job.loaded.frame_numbers[rows]
    sentence = f"{words.format(len(rows))}: {listed(numbers)}."
    return Finding(code, CORRECTION, sentence, {"frames": numbers.tolist()})


def _usual_amplitude(sample: Sample) -> HostArray:
    counts = np.maximum(sample.counts, 0)
    shapes = counts / np.maximum(counts.sum(axis=(1, 2), keepdims=True), 1e-30)
    return np.sqrt(shapes.sum(axis=0) / np.maximum(sample.valid.sum(axis=0), 1))


def _stand_apart(values: HostArray, positions: HostArray, usable: HostArray) -> HostArray:
    usual = np.maximum(local_median(values, positions, usable), np.median(values[usable]))
    return usable & (values > limits.APART * usual)


def _unlike(work: Workload) -> HostArray:
    """Whether each frame looks nothing like its neighbours, whatever its brightness."""
    usual, rows = work.once(lambda: _usual_amplitude(take_sample(work.scan))).ravel(), []
    for counts, valid in access.read(work.own, np.arange(len(work.own))):
        counts, power = np.maximum(to_host(counts), 0).reshape(-1, len(usual)), usual @ usual
        if valid is not None:
            mask = to_host(valid).reshape(-1, len(usual))
            counts, power = np.where(mask, counts, 0), mask @ usual**2
        norms = np.sqrt(counts.sum(axis=1, dtype=float) * power)
        rows.append(2 - 2 * (np.sqrt(counts) @ usual) / np.maximum(norms, 1e-300))
    distances, totals = work.all_frames(np.concatenate(rows)), work.statistics.totals
    # A dim frame differs by its noise alone.
    distances *= np.minimum(totals / np.median(totals[totals > 0]), 1)
    return (distances > limits.UNLIKE) & _stand_apart(distances, work.scan.positions, totals > 0)


def leave_out_unlike(job: Job) -> Record:
    blank, absurd = blank_and_absurd(job.statistics.totals)
    for message in about_frames(blank, absurd):
        warnings.warn(message, DataWarning, stacklevel=1)
    bad, record = job.record.kept[blank | absurd], job.record
    if record.positions is None:  # or else an earlier fit says which frames there are
        record, bad = replace(record, dropped=tuple(bad.tolist())), bad[:0]
    if record.dropped:
        words = "Dropped {} blank or absurd frame(s)"
        record = record.noting(_finding(job, "dropped_frames", words, np.array(record.dropped)))
    job.record = record
    if len(record.kept) >= limits.MIN_FRAMES:
        bad = np.union1d(bad, record.kept[_unlike(job.cleaned)])
    if not len(bad):
        return record
    finding = _finding(job, "unlike_frames", "Set aside {} frame(s) that look like no other", bad)
    return record.noting(finding, set_aside=tuple(bad.tolist()))


def leave_out_unexplained(job: Job) -> Record:
    """Those whose misfit stands far above their neighbours', and above the mean frame's."""
    scan, totals = job.scan, job.statistics.totals
    relative = job.measured()[0].misfits / np.maximum(totals, np.median(totals[totals > 0]))
    found = _stand_apart(relative / 2, scan.positions, totals > 0)
    if found.any():
        found &= relative > 1.5 * job.once(lambda: signal_and_noise(scan, any_gain=True)[0])
    if not 0 < found.mean() <= 2 * limits.FEW:
        return job.record
    bad, words = job.record.kept[found], "Set aside {} frame(s) that the model cannot explain"
    set_aside = tuple(sorted([*job.record.set_aside, *bad.tolist()]))
    return job.refit({}, _finding(job, "unexplained_frames", words, bad), set_aside=set_aside)
