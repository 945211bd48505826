"""Frames that are blank, absurdly bright, or unlike all their neighbours."""

import warnings

import numpy as np

from ...arrays import HostArray, to_host
from ...engines import Workload
from ...report import Finding, correction
from ...scan import DataWarning, access
from ...scan.sample import Sample, take_sample
from ...scan.statistics import lit_frames, typical_counts
from ...solvers.beam import local_median
from .. import limits
from ..diagnosis import about_frames, blank_and_absurd, listed
from ..job import Job

UNLIKE = 0.25  # as a misfit with the usual frame, where 2 is nothing in common
APART = 4.0  # times its neighbours' misfit, for a frame that is at fault itself


def about_left_out(job: Job, code: str, words: str, rows: HostArray) -> Finding:
    """The finding for some rows of the loaded scan. `words` has a place for their count."""
    numbers = job.loaded.frame_numbers[rows]
    sentence = f"{words.format(len(rows))}: {listed(numbers)}."
    return correction(code, sentence, frames=numbers.tolist())


def stand_apart(misfits: HostArray, positions: HostArray, usable: HostArray) -> HostArray:
    """Whether each frame's misfit is far above that of its neighbours, and of the whole scan."""
    usual = np.maximum(local_median(misfits, positions, usable), np.median(misfits[usable]))
    return usable & (misfits > APART * usual)


def _usual_amplitude(sample: Sample) -> HostArray:
    counts = np.maximum(sample.counts, 0)
    totals = counts.sum(axis=(1, 2))
    is_lit = lit_frames(totals)
    shapes = counts[is_lit] / totals[is_lit, None, None]
    return np.sqrt(shapes.sum(axis=0) / np.maximum(sample.valid[is_lit].sum(axis=0), 1))


def _distances(work: Workload) -> HostArray:
    """Each frame's misfit with the usual frame, when both are scaled to the same counts."""
    usual = work.once(lambda: _usual_amplitude(take_sample(work.scan))).ravel()
    distances = []
    for counts, valid in access.read(work.own, np.arange(len(work.own))):
        counts = np.maximum(to_host(counts), 0).reshape(-1, len(usual))
        usual_counts = usual @ usual
        if valid is not None:
            mask = to_host(valid).reshape(-1, len(usual))
            counts, usual_counts = np.where(mask, counts, 0), mask @ usual**2
        norms = np.sqrt(counts.sum(axis=1, dtype=float) * usual_counts)
        distances.append(2 - 2 * (np.sqrt(counts) @ usual) / np.maximum(norms, 1e-300))
    return work.all_frames(np.concatenate(distances))


def drop_blank(job: Job) -> Job:
    """Drop the frames with next to no counts, or with absurdly many."""
    blank, absurd = blank_and_absurd(job.statistics.totals, job.cleaned.positions)
    for message in about_frames(blank, absurd):
        warnings.warn(message, DataWarning, stacklevel=1)
    bad = tuple(job.record.kept[blank | absurd].tolist())
    # An earlier fit that this one starts from has settled which frames there are.
    job = job.noting(dropped=bad) if job.record.positions is None else job.noting(set_aside=bad)
    if not job.record.dropped:
        return job
    words = "Dropped {} blank or absurd frame(s)"
    return job.noting(about_left_out(job, "dropped_frames", words, np.array(job.record.dropped)))


def set_aside_unlike(job: Job) -> Job:
    """Set aside the frames that look nothing like their neighbours, whatever their brightness."""
    if len(job.record.kept) < limits.MIN_FRAMES:
        return job
    totals = job.statistics.totals
    distances = _distances(job.shared(job.cleaned))
    # A dim frame differs by its noise alone.
    distances *= np.minimum(totals / typical_counts(totals), 1)
    is_unlike = (distances > UNLIKE) & stand_apart(distances, job.cleaned.positions, totals > 0)
    bad = np.union1d(job.record.set_aside, job.record.kept[is_unlike]).astype(int)
    if not len(bad):
        return job
    words = "Set aside {} frame(s) that look like no other"
    finding = about_left_out(job, "unlike_frames", words, bad)
    return job.noting(finding, set_aside=tuple(bad.tolist()))
