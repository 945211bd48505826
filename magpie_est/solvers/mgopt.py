"""MG/OPT (the paper's algorithm 2).

The coarse objective is ``f_H(z) = 0.5 sum(L_H |z|^2)``, where ``L_H`` restricts the total light
``L = sum_k P_k^T |Q|^2``. That is the quadratic surrogate's curvature on the coarse grid; the
correction term supplies its slope. So coarse grids need no FFT, and serve any shape and physics.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..arrays import Array, divide, inner
from ..engines import Engine, Measures
from ..multigrid import prolong, restrict, rpie_regularization
from ..state import State
from .solver import Solver

MAX_HALVINGS = 8


class Sample(NamedTuple):
    z: Array
    value: float
    gradient: Array


Objective = Callable[[Array], Sample]


class Grid(NamedTuple):
    light: Array
    damped_light: Array  # majorises the curvature, so a step scaled by it always descends


def corrected_model(fine: Sample, light: Array) -> tuple[Objective, Array]:
    """The coarse model ``f_s = f_H - v^T z``, and the restricted iterate that it starts from."""
    start = restrict(fine.z)
    v = light * start - restrict(fine.gradient)

    def model(z: Array) -> Sample:
        return Sample(z, 0.5 * inner(z, light * z) - inner(v, z), light * z - v)

    return model, start


def backtrack(objective: Objective, here: Sample, direction: Array) -> Sample:
    """The longest of the steps 1, 1/2, ... that does not raise the objective."""
    for halvings in range(MAX_HALVINGS):
        there = objective(here.z + 0.5**halvings * direction)
        if there.value <= here.value:
            return there
    return here


def mg_opt(objective: Objective, here: Sample, grids: Sequence[Grid], k1: int, k2: int) -> Sample:
    """One cycle: `k1` smoothing steps, the recursion, and `k2` more."""
    grid, *coarser = grids

    def smooth(sample: Sample, count: int) -> Sample:
        for _ in range(count):
            sample = objective(sample.z - divide(sample.gradient, grid.damped_light))
        return sample

    here = smooth(here, k1)
    if coarser:
        model, start = corrected_model(here, coarser[0].light)
        solved = mg_opt(model, model(start), coarser, k1, k2)
        here = backtrack(objective, here, prolong(solved.z - start, here.z.shape))
    return smooth(here, k2)


class MultigridOptimization(Solver):
    def __init__(
        self,
        engine: Engine,
        state: State,
        light: Array,
        *,
        alpha: float,
        n_levels: int,
        smoothing: tuple[int, int],
    ) -> None:
        super().__init__(engine, state)
        self._smoothing = smoothing
        self._grids = [Grid(light, light + rpie_regularization(light, alpha))]
        for _ in range(n_levels):
            self._grids.append(Grid(*(restrict(x) for x in self._grids[-1])))
        self._measures: dict[float, Measures] = {}  # of the points that this cycle has tried
        self._here = self._residual(state.object)

    def _residual(self, z: Array) -> Sample:
        _, measures, gradient = self.point(z)
        self._measures[measures.residual] = measures
        return Sample(z, measures.residual, gradient)

    def step(self) -> Measures:
        self._here = mg_opt(self._residual, self._here, self._grids, *self._smoothing)
        self.state.object, measures = self._here.z, self._measures[self._here.value]
        self._measures = {measures.residual: measures}
        return measures
