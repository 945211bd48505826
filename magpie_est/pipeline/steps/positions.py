"""Errors of the positions: a small turn or shear of them all, or errors one by one."""

from dataclasses import replace

import numpy as np

from ...arrays import HostArray
from ...engines import Outcome, SweepRule
from ...record import Record
from ...scan.maps import IDENTITY, affine_part, is_near, pitch_of, rotation
from .. import limits
from ..job import Job
from ..mapping import snapped
from ..trials import DEAR, FREE, Trial
from .models import about, margin_per_frame

HELD, LOOSE = {"refine_positions": False}, {"refine_positions": True}


def promise_of_positions(outcome: Outcome) -> HostArray:
    """How far each frame's misfit would fall in a Newton step of its position."""
    # The terms are those of the exit wave, whose residual is a fixed share of the misfit.
    scale = outcome.misfits.sum() / (outcome.measures.residual or 1)
    curvature = outcome.position_curvature + limits.FEW * outcome.position_curvature.mean()
    return scale * np.sum(outcome.position_pull**2 / (curvature + 1e-300), axis=1)


def _straightened(job: Job, loose: Trial, *, only_turn: bool) -> tuple[Trial, Trial] | None:
    """The fit at the linear map that its positions have followed: held there, and as it is."""
    # Positions creep, so it takes a longer fit to see where they go.
    if (state := job.trials.varied(loose, LOOSE).state) is None:
        return None
    change = affine_part(*(x * job.trials.growth for x in (state.given_positions, state.positions)))
    if only_turn:
        change = rotation((change[1, 0] - change[0, 1]) / 2)
    change = change / abs(np.linalg.det(change)) ** 0.5  # the scale has had a fairer trial
    if is_near(change, IDENTITY, limits.SNAP / 4):
        return None
    linear = snapped(loose.candidate.linear @ change, pitch_of(job.loaded))
    straight = job.trials.placed(linear)
    straight += (state.positions - straight).mean(axis=0)
    candidate = replace(loose.candidate, linear=linear)
    state = replace(state, given_positions=straight)
    held = job.trials.varied(Trial(candidate, replace(state, positions=straight)), HELD)
    return held, Trial(candidate, state)


def choose(job: Job) -> Record:
    trials, best = job.trials, job.trial
    moves, may_refine = "geometry" not in job.record.skip, job.may_choose("refine_positions")
    if not (trials.can_be_beaten(best) and (moves or may_refine)):
        return job.record
    # A turn that has been fitted already costs nothing to improve, unless noise hides it.
    is_turned = np.abs(best.candidate.linear).min() > 0 and not trials.is_noisy
    # One step shows a part of the gain, since the object has bent to the wrong positions.
    promise = promise_of_positions(trials.outcome(best, SweepRule(refine_positions=True))).sum()
    margin = DEAR if trials.is_noisy else margin_per_frame(job)  # in noise, positions wander
    is_promising = limits.EPOCHS * promise * limits.HELD_OUT > margin.of_excess * trials.excess(
        best
    )
    if not (is_promising or is_turned):
        return job.record
    held, loose = trials.duel(best, HELD, LOOSE)
    verdict = trials.compare(held, loose, margin)
    may_map = moves and (verdict.wins or is_turned)
    if may_map and (pair := _straightened(job, loose, only_turn=not verdict.wins)):
        if not verdict.wins:
            is_worse = trials.compare(pair[0], trials.varied(held, HELD), FREE).wins
            return job.record if is_worse else job.adopt(pair[0])
        # The map is taken only if it does the work of all the single moves.
        if not (may_refine and trials.compare(pair[0], trials.varied(pair[1], LOOSE)).wins):
            is_better = trials.compare(trials.varied(held, HELD), pair[0]).wins
            held, verdict = (
                (pair[0], verdict._replace(wins=False)) if is_better else (held, verdict)
            )
    if verdict.wins and may_refine:
        return job.adopt(replace(loose, since=None), about("refine_positions", verdict))
    return job.adopt(loose if job.parameters.get("refine_positions") else held)
