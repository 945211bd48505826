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
CURE = "Raise alpha, lower momentum, and check that the scales of probe and init suit the frames."


class Ending(NamedTuple):
    converged: bool  # `tol` was met
    stopped: bool  # by the callback
    problem: str | None  # what `failure` found


def _finite(measures: Measures, epoch: int) -> Measures:
    if not math.isfinite(measures.residual):
        raise FloatingPointError(f"The fit diverged in epoch {epoch}. {CURE}")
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
    return converged


def make_last_epoch_exact(solver: Solver, history: History) -> None:
    if not history["exact"][-1]:
        for key, value in _finite(solver.measure(), solver.state.epoch)._asdict().items():
            history[key][-1] = value


def failure(solver: Solver, history: History) -> str | None:
    """What has gone wrong with a finished fit, and its likely cure."""
    misfits, work, last = solver.state.misfits, solver.engine.work, history["misfit"][-1]
    if misfits[-1] > 1.2 * misfits[0] + 1e-6:
        return f"diverged: its misfit rose from {misfits[0]:.3g} to {misfits[-1]:.3g}. {CURE}"
    if not stopping.has_stalled(misfits):
        return None
    featureless, noise = work.once(lambda: signal_and_noise(work.own))
    excess, jitter = last - 2 * noise, snapshots.jitter(solver.state)
    if excess > NEAR * featureless and misfits[-1] > 2 * min(misfits):
        return f"diverged: its misfit rose from {min(misfits):.3g} to {misfits[-1]:.3g}. {CURE}"
    if excess > NEAR * featureless and jitter > RESTLESS:
        return f"is unstable: its image changes by {jitter:.0%} of its contrast per epoch. {CURE}"
    if excess > FAR * featureless + 1e-6:
        return (
            f"stalled far from the data: its misfit is {last:.3g}, where the mean frame's is "
            f"{featureless:.3g}. Raise alpha, refine the probe, or let reconstruct check the scan."
        )
    return None
