"""Nesterov's momentum between epochs, restarted whenever the misfit rises."""

import numpy as np

from ..arrays import copy
from ..state import State
from .positions import turning_part

SWEEP_NOISE = 1.2  # times the least misfit; the order of a few frames alone can raise it so far


def _has_overshot(misfits: list[float], *, forgiving: bool) -> bool:
    if len(misfits) < 2 or misfits[-1] <= misfits[-2]:
        return False
    return not forgiving or misfits[-1] > SWEEP_NOISE * min(misfits)


def extrapolate(state: State, momentum: float, *, probe_too: bool, forgiving: bool) -> None:
    """Move on along the last epoch's change, by ``min(momentum, (t - 1) / (t + 2))`` of it.

    Here t counts the epochs since the last restart. If `forgiving`, a rise of the misfit that the
    order of the frames may explain causes no restart, so the slowest errors keep their momentum.
    """
    if momentum == 0:
        state.previous = state.previous_probe = state.previous_positions = None
        state.momentum_age = 0
        return
    if _has_overshot(state.misfits, forgiving=forgiving):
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
