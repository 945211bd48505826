"""rPIE and MAGPIE: the solvers that update one window at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, abs2, move, namespace, to_host
from ..engines import Engine, SweepRule, Team
from ..engines.team import make_team
from ..multigrid import build_levels, format_levels, rpie_regularization
from ..physics import probe_refinement
from ..physics.projection import intensity
from ..probes import _scaled_to_data
from ..scan import Scan
from ..scan.checks import as_numeric, check_together, is_complex
from ..solvers.pie import Sweeps
from ..solvers.state import State
from .base import Retriever
from .inputs import count_levels
from .parameters import documented
from .trials import choose_alpha, guess_probe


def _check_regularization(value: Any, light: Array) -> Array:
    u = as_numeric("regularization", value)
    check_together("regularization", u, "probe", light)
    if is_complex(u) or tuple(u.shape) not in ((), tuple(light.shape)):
        raise ValueError(
            f"regularization must be real, of shape {tuple(light.shape)}; got {u.shape}."
        )
    xp = namespace(light)
    u = xp.broadcast_to(move(u, light, light.dtype), light.shape)
    # A formula such as ePIE's may round to just below zero at the brightest pixel.
    if not bool(xp.all(xp.isfinite(u) & (u >= -1e-5 * light))):
        raise ValueError("regularization must be finite and not negative.")
    return u


def _scale_probe(state: State, share: Scan, team: Team) -> None:
    """Scale the probe to the data, and note the power and the centre to hold it to."""
    own = np.array([float(namespace(state.object).mean(abs2(state.object)))])
    transmission = float(team.sum(own)[0]) / team.size or 1.0
    state.probe = _scaled_to_data(state.probe, share, team.statistics(share), transmission)
    state.probe_power = float(probe_refinement.power(state.probe))
    state.probe_centre = to_host(probe_refinement.centroid(state.probe))


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class RPIE(Retriever):
    """The regularised ptychographical iterative engine: the paper's algorithm 1.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    alpha_ : float
        The `alpha` that was used.

    See Also
    --------
    MAGPIE : The same sweep with coarse-grid corrections.
    """

    alpha: float | str = 0.01
    regularization: Any = None
    recycle_phase: bool = False
    momentum: float = 0.0
    refine_probe: bool = False
    n_probe_modes: int | None = None
    refine_positions: bool = False
    batch_size: int | None = None

    def _n_levels(self, window: tuple[int, ...]) -> int:
        return 0

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.regularization is not None and self.alpha == "auto":
            raise ValueError(
                "regularization replaces alpha, so alpha='auto' has nothing to choose."
            )

    def _make_team(self, comm: Any) -> Team:
        return make_team(comm)

    def _engine(self, scan: Scan, probe: Array, team: Team, **options: Any) -> Engine:
        return super()._engine(scan, probe, team, batch_size=self.batch_size)

    def _first_probe(self, scan: Scan, share: Scan, team: Team) -> Array:
        continues = self.warm_start and self.__sklearn_is_fitted__()
        if scan.probe is not None or continues or not self.refine_probe:
            return super()._first_probe(scan, share, team)
        return team.first(guess_probe(self, share) if team.rank == 0 else None)

    def _start(self, scan: Scan, share: Scan, team: Team) -> State:
        state = super()._start(scan, share, team)
        self._set_modes(state)
        if self.refine_probe and state.probe_power is None:
            _scale_probe(state, share, team)
        state.set_recycling(bool(self.recycle_phase))
        if self.alpha != "auto":
            state.alpha = float(self.alpha)
        elif state.alpha is None:
            state.alpha = team.first(choose_alpha(self, share, state) if team.rank == 0 else None)
        return state

    def _set_modes(self, state: State) -> None:
        if self.n_probe_modes is None or self.n_probe_modes == (own := state.probe.shape[0]):
            return
        if not self.refine_probe:
            raise ValueError(
                f"n_probe_modes={self.n_probe_modes}, but the fixed probe has {own}. "
                "Set refine_probe=True, or leave n_probe_modes at None."
            )
        state.probe = probe_refinement.with_modes(state.probe, int(self.n_probe_modes))
        state.phases = state.previous_probe = None

    def _rule(self, state: State) -> SweepRule:
        regularization: Callable[[Array], Array] = partial(
            rpie_regularization, alpha=state.alpha or 0
        )
        if self.regularization is not None:
            own, light = self.regularization, intensity(state.probe)
            u = _check_regularization(own(light) if callable(own) else own, light)
            regularization = own if callable(own) else lambda _: u
        whole_pixels = state.canvas.place(state.positions, state.probe.shape[1:]).shifts is None
        changes = self.refine_probe or self.refine_positions
        return SweepRule(
            regularization,
            self._n_levels(state.probe.shape),
            coherent=state.probe.shape[0] == 1 and whole_pixels and not changes,
            refine_probe=bool(self.refine_probe),
            refine_positions=bool(self.refine_positions),
        )

    def _solver(self, engine: Engine, state: State) -> Sweeps:
        return Sweeps(engine, state, self._rule(state), float(self.momentum))

    def _publish(self, state: State, *rest: Any) -> None:
        super()._publish(state, *rest)
        self.alpha_ = state.alpha


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class MAGPIE(RPIE):
    """rPIE with a multigrid V-cycle in each window's update: the paper's algorithm 4.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    alpha_ : float
        The `alpha` that was used.
    n_levels_ : int
        The number of coarse grids.

    References
    ----------
    Zhang, Li and Di, "MAGPIE: Multilevel-Adaptive-Guided solver for ptychographic phase
    retrieval", arXiv:2504.10118.

    Examples
    --------
    >>> from magpie_est.datasets import make_scan
    >>> scan, truth = make_scan(object_size=96, frame_size=32, random_state=0)
    >>> model = MAGPIE(alpha=0.01, random_state=0).fit(scan)
    >>> model.reconstruction_.shape, model.n_levels_, model.converged_
    ((96, 96), 5, True)
    """

    levels: int | None = None

    def format_levels(self) -> str:
        """A table of the fitted hierarchy, to print."""
        state = self._fitted_state()
        rule, light = self._rule(state), intensity(state.probe)
        mode = state.probe[0, ...] if rule.coherent else None
        return format_levels(build_levels(light, rule.regularization(light), self.n_levels_, mode))

    def _n_levels(self, window: tuple[int, ...]) -> int:
        return count_levels(self.levels, window)

    def _publish(self, state: State, *rest: Any) -> None:
        super()._publish(state, *rest)
        self.n_levels_ = self._n_levels(state.probe.shape)
