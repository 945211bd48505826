"""Positions that are off by more than the sample's features are wide, which no gradient finds.

An image from such positions is blurred, but its coarse features are right. Each frame is tried all
around its given place against an image from the other frames, which it has not printed itself on.
It moves to the mean of the likely places, so that the image sharpens before any choice is final.
"""

from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...arrays import HostArray
from ...engines import Workload, make_engine
from ...estimators import MAGPIE, fitted
from ...record import Record
from ...scan import Scan, access
from ...scan.canvas import Canvas
from ...scan.maps import IDENTITY
from ...solvers.beam import nearby
from .. import limits
from ..job import Job
from ..patch import cropped, resampled
from ..trials import DEAR, TRIAL, Candidate
from . import start
from .models import about


def located(scan: Scan, probe: HostArray) -> HostArray:
    """The positions that a search finds, in the pixels of this scan's cropped frames."""
    rms, rounds, folds, sharpness = limits.SEARCH
    steps = np.indices((13, 13)).reshape(2, -1).T / 2 - 3
    offsets, given = rms * steps[np.hypot(*steps.T) <= 3], scan.positions
    canvas = Canvas.around(np.r_[given - 4 * rms, given + 4 * rms], scan.frame_shape)
    scan = access.changed(scan, probe=probe, _canvas=canvas)
    model = MAGPIE(**TRIAL).set_params(init=None, momentum=0.0, refine_probe=True)
    blank, found, rng = fitted.first_state(model, scan), given.copy(), np.random.default_rng(0)
    for number in range(rounds):
        model.set_params(refine_probe=3 * number > rounds)  # a blurred image would spoil it
        around = offsets[:, None] + rng.uniform(-rms / 4, rms / 4, 2)
        for some in np.array_split(rng.permutation(len(scan)), folds):
            rest = access.changed(
                scan[others := np.delete(np.arange(len(scan)), some)], positions=found[others]
            )
            first = replace(blank, positions=rest.positions, given_positions=rest.positions)
            if (state := fitted.advanced(model, first, rest, [1] * 6 + [3] * 2)) is None:
                return given
            places = np.rint(given[some] + around)
            with closing(make_engine("auto", Workload(scan[some]), state)) as engine:
                misfits = [engine.evaluate(replace(state, positions=x)).misfits for x in places]
            costs = sharpness * np.log(np.add(misfits, 1e-30))
            costs += np.sum((places - given[some]) ** 2, axis=2) / (2 * rms**2)
            odds = np.exp(costs.min(axis=0) - costs)
            odds = odds == 1 if number >= rounds - 2 else odds
            found[some] = np.rint(np.einsum("pk,pka->ka", odds / odds.sum(axis=0), places))
        blank = replace(blank, probe=(state or blank).probe)
        if 2 * number < rounds:  # errors are independent, so neighbours must not stray together
            found -= np.rint(
                nearby(found - given, given, np.ones(len(scan), bool)).mean(axis=1) / 2
            )
    return _as_wide_as_planned(found, given)


def _as_wide_as_planned(found: HostArray, given: HostArray) -> HostArray:
    """Errors widen a scan, and the frames hardly show that, since a defocus makes up for it.

    The search keeps the given width. That is right if a stage kept its plan and was read badly,
    but too small if it strayed from the plan that the file holds. The plan is the more even one.
    """
    planned, reached = (KDTree(x).query(x, [2])[0] for x in (given, found))
    if planned.std() * reached.mean() >= reached.std() * planned.mean():
        return found
    middle = found.mean(axis=0)
    shrinking = np.linalg.lstsq(given - given.mean(axis=0), found - middle)[0]
    return middle + (found - middle) @ np.linalg.pinv(shrinking)


def search(job: Job) -> Record:
    trials, best = job.trials, job.trial
    may_refine = job.may_choose("refine_positions") or job.parameters["refine_positions"]
    is_lost = trials.unexplained(best) > limits.SOUND and not trials.is_noisy
    if not (may_refine and is_lost) or access.is_near_field(job.loaded):
        return job.record
    # Under such errors, no rival of a stored probe and of the given positions can have won fairly.
    record, candidate = start.as_given(job), best.candidate
    if job.stored_probe is not None:
        candidate = Candidate(job.stored_probe, "stored", IDENTITY, candidate.settings)
    candidate = replace(candidate, settings={**candidate.settings, "refine_positions": True})
    scan, probe = record.placed(job.cleaned.scan), resampled(candidate.probe, trials.shape)
    to_patch, moves = candidate.linear / trials.growth, np.zeros((len(scan), 2))

    def search_in(part: Scan, rows: HostArray) -> None:
        part = access.moved(part, scan.positions[rows] @ to_patch)
        moves[rows] = (located(part, probe) - part.positions) @ np.linalg.inv(to_patch)

    search_in(trials.seen, trials.frames)
    moved = trials.at(scan.positions + moves)
    found = moved.start(candidate, limits.PATIENCE // 2)
    if not (verdict := trials.compare(trials.varied(best, {}), found, DEAR)).wins:
        return job.record
    if len(rows := np.flatnonzero(~job.largest_part.set_aside)) > len(trials.frames):
        search_in(cropped(scan, rows, trials.shape), rows)
    job.trials, job.record = moved, record if job.stored_probe is not None else job.record
    return job.adopt(found, about("refine_positions", verdict)).moved(moves @ candidate.linear)
