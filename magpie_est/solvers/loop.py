"""Running any solver epoch by epoch, and keeping its history."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from ..engines import Measures
from ..scan.noise import signal_and_noise
from . import snapshots, stopping
from .solver import Solver

History = dict[str, list[Any]]
HISTORY_KEYS = (*Measures._fields, "alpha", "time")
NEAR, FAR = 0.02, 0.25  # of the misfit that the mean frame has as a model of every frame
RESTLESS = 0.07
BOLD_ALPHA = 0.01  # the estimators' default; a fit that stalls at it is not held back by its step
SCALES = "Check that the scales of probe and init suit the frames."
CALMER = "Raise alpha, or lower momentum."
BOLDER = "Its steps are too cautious for this scan: lower alpha, or set alpha='auto'."


class Failure(NamedTuple):
    """What has gone wrong with a fit. Who has called the fit knows best what else to advise."""

    symptom: str  # the rest of a sentence whose subject is the fit
    step_advice: str  # how to change its step, or nothing if that is not at fault
    has_diverged: bool = False


class Ending(NamedTuple):
    converged: bool  # `tol` was met
    stopped: bool  # by the callback
    failure: Failure | None


def _finite(measures: Measures, epoch: int) -> Measures:
    if not math.isfinite(measures.residual):
        raise FloatingPointError(f"The fit diverged in epoch {epoch}. {CALMER} {SCALES}")
    return measures


def run_epoch(solver: Solver, tol: float | str, history: History) -> bool:
    """Advance by one epoch and record it. Returns whether `tol` is met."""
    state, start = solver.state, time.perf_counter()
    alpha = state.alpha or 0.0
    with np.errstate(all="ignore"):  # `_finite` says it better
        measures = _finite(solver.step(), state.epoch + 1)
        state.epoch += 1
        state.misfits.append(measures.misfit)
        converged, measures = stopping.check(solver, measures, tol)
    for key, value in measures._asdict().items():
        history[key].append(value)
    history["alpha"].append(alpha)
    history["time"].append(time.perf_counter() - start)
    if "error" in history:  # for a callback that knows the truth to fill in
        history["error"].append(math.nan)
    return converged


def make_last_epoch_exact(solver: Solver, history: History) -> None:
    if not history["exact"][-1]:
        for key, value in _finite(solver.measure(), solver.state.epoch)._asdict().items():
            history[key][-1] = value


def _has_fixed_alpha(solver: Solver) -> bool:
    """Whether the solver has an alpha at all, and the user has set it."""
    return solver.state.alpha is not None and not solver.follows_schedule


def _is_creeping(solver: Solver) -> bool:
    """Whether a cautious alpha is all that holds the fit back, since it still gains steadily."""
    misfits = solver.state.misfits
    is_cautious = _has_fixed_alpha(solver) and (solver.state.alpha or 0) > BOLD_ALPHA
    return is_cautious and misfits[-1] < misfits[len(misfits) // 2]


def failure(solver: Solver, history: History) -> Failure | None:
    """What has gone wrong with a finished fit, if anything."""
    misfits = solver.state.misfits
    calmer = CALMER if _has_fixed_alpha(solver) else ""

    def diverged(lowest: float) -> Failure:
        symptom = f"diverged: its misfit rose from {lowest:.3g} to {misfits[-1]:.3g}."
        return Failure(symptom, calmer, has_diverged=True)

    if misfits[-1] > 1.2 * misfits[0] + 1e-6:
        return diverged(misfits[0])
    if not stopping.has_stalled(misfits):
        return None
    work = solver.engine.work
    featureless, noise = work.once(lambda: signal_and_noise(work.own))
    last = history["misfit"][-1]
    excess = last - 2 * noise
    jitter = snapshots.jitter(solver.state)
    if excess > NEAR * featureless and misfits[-1] > 2 * min(misfits):
        return diverged(min(misfits))
    if excess > NEAR * featureless and jitter > RESTLESS:
        symptom = f"is unstable: its image changes by {jitter:.0%} of its contrast per epoch."
        return Failure(symptom, calmer)
    if excess > FAR * featureless + 1e-6:
        symptom = (
            f"stalled far from the data: its misfit is {last:.3g}, where the mean frame's is "
            f"{featureless:.3g}."
        )
        return Failure(symptom, BOLDER if _is_creeping(solver) else "")
    return None
