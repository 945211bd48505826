"""L-BFGS on the residual, with the complex object taken as a real vector."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from scipy.optimize import line_search

from ..arrays import Array, HostArray, inner
from ..engines import Engine, Measures
from ..state import State
from .solver import Point, Solver


def two_loop(gradient: Array, steps: Sequence[Array], changes: Sequence[Array]) -> Array:
    """The search direction: minus the inverse-Hessian estimate times the gradient."""
    if not steps:
        return gradient * (-1 / math.sqrt(inner(gradient, gradient)))
    pairs = [(s, y, inner(s, y)) for s, y in zip(steps, changes, strict=True)]
    direction, weights = -gradient, []
    for s, y, curvature in reversed(pairs):
        weights.append(inner(s, direction) / curvature)
        direction = direction - weights[-1] * y
    direction = direction * (pairs[-1][2] / inner(changes[-1], changes[-1]))
    for (s, y, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + (weight - inner(y, direction) / curvature) * s
    return direction


class LBFGS(Solver):
    def __init__(self, engine: Engine, state: State, history_size: int) -> None:
        super().__init__(engine, state)
        self.history_size = history_size
        self._here = self.point(state.object)
        self._stalled = False

    def step(self) -> Measures:
        state, here = self.state, self._here
        there = None if self._stalled else self._search()
        if there is None:
            # Rounding hides any further descent once even the steepest one fails.
            self._stalled = not state.steps
            state.steps, state.gradient_changes = [], []
            return here.measures
        step, change = there.z - here.z, there.gradient - here.gradient
        if inner(step, change) > 0 and inner(change, change) > 0:
            state.steps = [*state.steps, step][-self.history_size :]
            state.gradient_changes = [*state.gradient_changes, change][-self.history_size :]
        state.object, self._here = there.z, there
        return there.measures

    def _search(self) -> Point | None:
        """A point that meets the strong Wolfe conditions. SciPy's search sees scalars only."""
        here = self._here
        if not inner(here.gradient, here.gradient) > 0:
            return None
        direction = two_loop(here.gradient, self.state.steps, self.state.gradient_changes)
        last = (0.0, here)

        def at(length: HostArray) -> Point:
            nonlocal last
            if last[0] != length[0]:
                last = (float(length[0]), self.point(here.z + float(length[0]) * direction))
            return last[1]

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            length, *_ = line_search(
                lambda t: at(t).measures.residual,
                lambda t: np.array([inner(at(t).gradient, direction)]),
                np.zeros(1),
                np.ones(1),
            )
        if length is None:
            return None
        there = at(np.array([length]))
        return there if there.measures.residual < here.measures.residual else None
