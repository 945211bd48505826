"""Gains and positions that are wrong only away from the middle, where the trials did not look.

Each frame of the whole fit says what a step of its own gain or position would gain it. A new patch
is laid where that is most, and the comparison decides there.
"""

import numpy as np

from ...engines import Outcome
from ...record import Record
from ...report import Finding
from ...solvers.beam import nearby
from .. import limits
from ..job import Job
from ..trials import DEAR
from .models import about
from .positions import promise_of_positions


def _needs(job: Job, outcome: Outcome, signal: float) -> list[Finding]:
    positions, found = job.scan.positions, []
    promises = {
        "refine_gains": outcome.gain_pull**2 / (outcome.gain_curvature + 1e-300),
        "refine_positions": promise_of_positions(outcome),
    }
    for name, promise in promises.items():
        near = nearby(np.c_[promise, outcome.misfits], positions, np.ones(len(positions), bool))
        near, misfits = near.mean(axis=1).T
        # One step shows only a part of the gain, since the object has bent to the fault.
        least = max(limits.WORTH * misfits[near.argmax()], limits.DEAR * signal / limits.EPOCHS)
        # What all frames promise alike is noise, or has been judged in the middle.
        is_promising = near.max() > max(least, 2 * limits.APART * np.quantile(near, 1 / 4))
        if is_promising and job.may_choose(name) and not job.parameters.get(name):
            trials, start = job.retrial(positions[near.argmax()])
            plain, rich = trials.duel(start, {}, {name: True})
            if (verdict := trials.compare(plain, rich, DEAR)).wins:
                found.append(about(name, verdict))
    return found


def choose(job: Job) -> Record:
    if len(job.scan) <= limits.PATCH_FRAMES[0]:
        return job.record
    outcome, figures = job.measured()
    signal = figures["mean_frame_misfit"] * job.statistics.totals.mean()
    found = job.once(lambda: _needs(job, outcome, signal))
    return job.refit({finding.code: True for finding in found}, *found) if found else job.record
