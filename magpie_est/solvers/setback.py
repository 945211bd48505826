"""Undoing a stretch of epochs that was too bold."""

import numpy as np

from ..arrays import Array, copy
from ..state import State
from . import schedule

WORSE = 1.5  # times the least misfit; momentum and the order of the frames raise it by less


def before_epoch(state: State) -> tuple[Array, Array] | None:
    """What `after_epoch` may have to keep. A step of alpha 1 or more does no harm."""
    if (state.alpha or 1) < 1:
        return copy(state.object), state.probe
    state.best_object = state.best_probe = None
    return None


def after_epoch(state: State, before: tuple[Array, Array], misfit: float) -> None:
    """Keep the model from before the best epoch, and go back to it if the misfit has risen."""
    if state.best_object is None:
        state.best_object, state.best_probe = before
        state.best_misfit = min([misfit, *state.misfits])
    if misfit <= state.best_misfit < np.inf:
        state.best_object, state.best_probe = before
        state.best_misfit = misfit
    elif not misfit < WORSE * state.best_misfit + schedule.NEGLIGIBLE_MISFIT:
        state.object, state.probe = copy(state.best_object), state.best_probe
        state.best_object = state.best_probe = state.previous = state.previous_probe = None
        state.snapshots, state.momentum_age = None, 0
        state.alpha = min(schedule.RISE**2 * (state.alpha or 1), 1.0)
