"""Positions that are off by more than the sample's features are wide, which no gradient finds.

An image from such positions is blurred, but its coarse features are right. Each frame is tried all
around its given place against an image from the other frames, which it has not printed itself on.
It moves to the mean of the likely places, so that the image sharpens before any choice is final.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...arrays import HostArray
from ...engines import Workload
from ...estimators import MAGPIE, fitted
from ...estimators.trials import TRIAL_PARAMETERS, Candidate
from ...report import correction
from ...scan import Scan, access
from ...scan.canvas import Canvas
from ...scan.cropping import resampled
from ...scan.patch import cropped
from ...solvers.beam import nearby
from ...state import State
from .. import limits
from ..draft import Draft
from .search import stored_probe

ERROR = 3.0  # pixels rms, of the positions that are searched for
OFFSETS_ACROSS = 13  # places that are tried, over three times that error to either side
N_ROUNDS = 8  # of which the last two choose one place each
N_FOLDS = 4  # of the frames; each is placed against an image from the others
TRUST = 10.0  # the power of a misfit that gives a place's odds
ALPHAS = [1] * 6 + [3] * 2  # of the fit of each image
EPOCHS = 20  # of the trial at the positions that were found


def _odds(model: MAGPIE, state: State, frames: Scan, places: HostArray) -> HostArray:
    """For each of the places, and each frame, how likely the frame is to lie there."""
    work = Workload(access.keeping(frames))
    misfits = [fitted.evaluated(model, replace(state, positions=x), work).misfits for x in places]
    costs = TRUST * np.log(np.add(misfits, 1e-30))
    costs += np.sum((places - frames.positions) ** 2, axis=2) / (2 * ERROR**2)
    return np.exp(costs.min(axis=0) - costs)


def located(scan: Scan, probe: HostArray) -> HostArray:
    """The positions that a search finds, in the pixels of this scan's cropped frames."""
    grid = np.linspace(-3, 3, OFFSETS_ACROSS)
    offsets = ERROR * np.array([(y, x) for y in grid for x in grid if np.hypot(y, x) <= 3])
    given, everyone = scan.positions, np.arange(len(scan))
    canvas = Canvas.around(np.r_[given - 4 * ERROR, given + 4 * ERROR], scan.frame_shape)
    scan = access.on_canvas(scan.with_probe(probe), canvas)
    model = MAGPIE(**TRIAL_PARAMETERS).set_params(init=None, momentum=0.0, refine_probe=True)
    blank, found, rng = fitted.first_state(model, scan), given.copy(), np.random.default_rng(0)
    for number in range(N_ROUNDS):
        model.set_params(refine_probe=number > N_ROUNDS / 3)  # a blurred image would spoil it
        around = offsets[:, None] + rng.uniform(-ERROR / 4, ERROR / 4, 2)
        for fold in np.array_split(rng.permutation(everyone), N_FOLDS):
            others = np.delete(everyone, fold)
            rest = access.changed(scan[others], positions=found[others])
            first = replace(blank, positions=rest.positions, given_positions=rest.positions)
            state = fitted.advanced(model, first, rest, ALPHAS)
            if state is None:
                return given
            places = np.rint(given[fold] + around)
            odds = _odds(model, state, scan[fold], places)
            if number >= N_ROUNDS - 2:
                odds = odds == 1
            found[fold] = np.rint(np.einsum("pk,pka->ka", odds / odds.sum(axis=0), places))
            probe = state.probe
        blank = replace(blank, probe=probe)
        if number < N_ROUNDS / 2:  # errors are independent, so neighbours must not stray together
            together = nearby(found - given, given, np.ones(len(scan), bool)).mean(axis=1)
            found -= np.rint(together / 2)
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


def locate_frames(draft: Draft) -> Draft:
    """Search for each frame's position, if no start has explained the frames."""
    job, trials, candidate = draft.job, draft.trials, draft.best.candidate
    may_refine = job.may_choose("refine_positions") or job.parameters["refine_positions"]
    is_lost = draft.unexplained > limits.SOUND and not trials.is_noisy
    if (
        not (may_refine and is_lost)
        or job.skips("geometry")
        or job.is_near_field
        or draft.n_slices > 1
    ):
        return draft
    # Under such errors, no rival of a stored probe and of the given positions can have won fairly.
    stored = stored_probe(job)
    if stored is not None:
        candidate = Candidate(stored, "stored", settings=candidate.settings)
    candidate = candidate.with_settings(refine_positions=True)
    scan, probe = job.scan, resampled(candidate.probe, trials.shape)
    to_patch = candidate.linear / trials.coarsening

    def moves_of(frames: Scan, rows: HostArray) -> HostArray:
        """The moves of the whole scan's positions, from a search among these frames."""
        frames = access.moved(frames, scan.positions[rows] @ to_patch)
        moves = np.zeros((len(scan), 2))
        moves[rows] = (located(frames, probe) - frames.positions) @ np.linalg.inv(to_patch)
        return moves

    moves = moves_of(trials.seen, trials.frames)
    moved = trials.at(scan.positions + moves)
    challenger = moved.run(moved.begin(candidate), EPOCHS)
    if not trials.compare(draft.best, challenger, limits.LARGE_GAIN).wins:
        return draft
    usable = np.flatnonzero(~job.largest_part.set_aside)
    if len(usable) > len(trials.frames):
        moves = moves_of(cropped(scan, usable, trials.shape), usable)
    rms = float(np.sqrt(np.mean(np.sum(moves[usable] ** 2, axis=1))))
    sentence = f"Searched for each frame's position, which moved them by {rms:.1f} pixels rms."
    record = job.record.moved(moves).noting(correction("located_frames", sentence, rms=rms))
    return Draft(job.changed(record=record), moved, challenger)
