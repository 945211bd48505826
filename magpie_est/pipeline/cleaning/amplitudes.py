"""A file that holds amplitudes, the roots of the counts, where the counts should be."""

import numpy as np

from ...arrays import HostArray
from ...report import correction
from ...scan import access
from ...scan.sample import take_sample
from ..job import Job

N_LEVELS = 24  # of the lowest values, which show the steps between counts
OFF_THE_LADDER = 0.02  # of a step


def _are_on_a_ladder(levels: HostArray) -> bool:
    """Whether these rising values are whole steps apart, as counts are in any unit."""
    steps = (levels - levels[0]) / np.diff(levels).min()
    return bool(np.abs(steps - np.rint(steps)).max() < OFF_THE_LADDER)


def square(job: Job) -> Job:
    """Square the frames if their squares are counts, and they themselves are not."""
    if job.skips("detector") or access.treatments(job.loaded):
        return job
    sample = take_sample(job.loaded)
    levels = np.unique(sample.counts[sample.valid & (sample.counts > 0)])[:N_LEVELS].astype(float)
    if len(levels) < N_LEVELS or _are_on_a_ladder(levels) or not _are_on_a_ladder(levels**2):
        return job
    sentence = "Squared the frames, since the file holds the square roots of counts."
    return job.noting(correction("amplitudes", sentence), has_amplitudes=True)
