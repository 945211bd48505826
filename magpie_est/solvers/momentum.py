"""Nesterov's momentum between epochs, restarted whenever the misfit rises."""

import numpy as np

from ..arrays import copy
from ..state import State
from .positions import turning_part


def extrapolate(state: State, momentum: float, *, probe_too: bool) -> None:
    """Move on along the last epoch's change, by ``min(momentum, (t - 1) / (t + 2))`` of it.

    Here t counts the epochs since the last restart.
    """
    if momentum == 0:
        state.previous = state.previous_probe = state.previous_positions = None
        state.momentum_age = 0
        return
    if len(state.misfits) > 1 and state.misfits[-1] > state.misfits[-2]:
        state.momentum_age = 1
    age, state.momentum_age = state.momentum_age, state.momentum_age + 1
    current, previous, previous_probe = state.object, state.previous, state.previous_probe
    state.previous_probe = state.probe if probe_too else None
    earlier, state.previous_positions = state.previous_positions, state.positions
    if previous is None or age < 2:
        state.previous = copy(current)
        return
    weight = min(momentum, (age - 1) / (age + 2))
    previous -= current  # in place, to keep to two copies of the object
    previous *= -weight
    previous += current
    state.object, state.previous = previous, current
    if earlier is not None and not np.array_equal(earlier, state.positions):
        state.positions = state.positions + weight * turning_part(state.positions, earlier)
    if probe_too and previous_probe is not None:
        state.probe = state.probe + weight * (state.probe - previous_probe)
