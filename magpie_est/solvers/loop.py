"""Running any solver epoch by epoch, and keeping its history."""

import math
import time
from typing import Any

import numpy as np

from ..engines import Measures
from . import stopping
from .solver import Solver

History = dict[str, list[Any]]
HISTORY_KEYS = (*Measures._fields, "time")
CURE = "Raise alpha, lower momentum, and check that the scales of probe and init suit the frames."


def _finite(measures: Measures, epoch: int) -> Measures:
    if not math.isfinite(measures.residual):
        raise FloatingPointError(f"The fit diverged in epoch {epoch}. {CURE}")
    return measures


def run_epoch(solver: Solver, tol: float | str, history: History) -> bool:
    """Advance by one epoch and record it. Returns whether `tol` is met."""
    state, start = solver.state, time.perf_counter()
    with np.errstate(all="ignore"):  # `_finite` says it better
        measures = _finite(solver.step(), state.epoch + 1)
        state.epoch += 1
        state.misfits.append(measures.misfit)
        converged, measures = stopping.check(solver, measures, tol)
    for key, value in measures._asdict().items():
        history[key].append(value)
    history["time"].append(time.perf_counter() - start)
    return converged


def make_last_epoch_exact(solver: Solver, history: History) -> None:
    if not history["exact"][-1]:
        for key, value in _finite(solver.measure(), solver.state.epoch)._asdict().items():
            history[key][-1] = value


def has_got_worse(misfits: list[float]) -> bool:
    """Whether the last epoch fits clearly worse than the first, beyond rounding."""
    return misfits[-1] > 1.2 * misfits[0] + 1e-6
