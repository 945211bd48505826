"""The solvers that step along the gradient of all the frames at once. Their probe is fixed."""

from dataclasses import dataclass, field
from typing import Any

from ..engines import Engine
from ..engines.portable import total_light
from ..solvers.lbfgs import LBFGS
from ..solvers.mgopt import MultigridOptimization
from ..solvers.surrogate import MajorizeMinimize
from ..state import State
from .base import Retriever
from .inputs import count_levels
from .parameters import documented


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class LBFGSRetriever(Retriever):
    """L-BFGS on the residual, with a strong Wolfe line search. An epoch is one iteration.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    """

    history_size: int = 5

    def _solver(self, engine: Engine, state: State) -> LBFGS:
        return LBFGS(engine, state, int(self.history_size))


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class SurrogateMM(Retriever):
    """Majorisation-minimisation with the global quadratic surrogate of the paper's section 3.

    The residual never rises. Nothing is regularised, so barely lit pixels fit the noise;
    pixels without light stay as they start.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    """

    recycle_phase: bool = True

    def _solver(self, engine: Engine, state: State) -> MajorizeMinimize:
        state.set_recycling(len(state.positions) if self.recycle_phase else 0)
        return MajorizeMinimize(engine, state, total_light(state, int(self.memory_budget)))


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class MGOPT(Retriever):
    """Multilevel optimisation of the whole object: the paper's algorithm 2.

    An epoch is one V-cycle, which reads the frames once per smoothing step and once for the line
    search. The coarse problems are the quadratic surrogate on coarser grids.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    n_levels_ : int
        The number of coarse grids.
    """

    levels: int | None = None
    damping: float = 0.01
    n_presmooth: int = 1
    n_postsmooth: int = 1

    n_levels_: int = field(init=False)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.n_presmooth + self.n_postsmooth == 0:
            raise ValueError("n_presmooth and n_postsmooth cannot both be 0. Set either to 1.")

    def _solver(self, engine: Engine, state: State) -> MultigridOptimization:
        return MultigridOptimization(
            engine,
            state,
            total_light(state, int(self.memory_budget)),
            alpha=float(self.damping),
            n_levels=count_levels(self.levels, engine.window),
            smoothing=(self.n_presmooth, self.n_postsmooth),
        )

    def _publish(self, state: State, *rest: Any) -> None:
        super()._publish(state, *rest)
        self.n_levels_ = count_levels(self.levels, state.probe.shape)
