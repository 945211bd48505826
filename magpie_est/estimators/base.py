"""The fit loop, and everything else that the estimators have in common."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from tqdm.auto import tqdm

from ..arrays import Array, copy, move, namespace
from ..engines import DEFAULT_MEMORY_BUDGET, Engine, Measures, Pass, Team, make_engine
from ..engines.portable import model_frames
from ..physics.propagation import transfer_function
from ..scan import Scan
from ..solvers import loop
from ..solvers.loop import HISTORY_KEYS
from ..solvers.solver import Solver
from ..solvers.state import State
from .inputs import as_modes, as_scan, count_threads, draw_seed, first_object, frame_axes
from .parameters import check_parameters
from .reuse import continued_state, fitted_positions


@dataclass(kw_only=True, eq=False, repr=False)
class Retriever(BaseEstimator, ABC):
    """A phase-retrieval estimator. A subclass adds its parameters and `_solver`."""

    max_iter: int = 500
    tol: float | str = "auto"
    init: Any = None
    overlap_ratio: float | None = None
    engine: str = "auto"
    n_jobs: int | None = None
    memory_budget: float = DEFAULT_MEMORY_BUDGET
    warm_start: bool = False
    random_state: Any = None
    verbose: int = 0
    callback: Callable[[Any], Any] | None = None

    @abstractmethod
    def _solver(self, engine: Engine, state: State) -> Solver:
        """The algorithm, set up to advance `state`."""

    def fit(self, data: Any, probe: Any = None, *, positions: Any = None, comm: Any = None) -> Self:
        """Reconstruct the object.

        Parameters
        ----------
        data : Scan, or array of shape (N, h, w) or (ny, nx, h, w)
            The intensities. An array without `positions` is a raster (square, if 3-D) whose
            step follows from `overlap_ratio`.
        probe : array of shape (h, w) or (modes, h, w), optional
            Defaults to the scan's. The fit runs on its device, at its precision.
        positions : array of shape (N, 2), optional
            For an array of intensities: as in `Scan`.
        comm : mpi4py communicator, optional
            Share the fit among its ranks, which must all make this call. For `RPIE` and `MAGPIE`.

        Returns
        -------
        self

        Raises
        ------
        FloatingPointError
            If the fit overflows.

        Warns
        -----
        ConvergenceWarning
            If `max_iter` ends the fit, or its misfit has risen.
        """
        team = self._make_team(comm)
        with team.failing_together():
            self._check_parameters()
            scan = as_scan(data, probe, positions, self.overlap_ratio)
            share = team.share(scan)
            state = self._start(scan, share, team)
            with closing(self._engine(share, state.probe, team)) as engine:
                solver = self._solver(engine, state)
                self._iterate(solver)
        return self

    def predict(self, data: Any, *, positions: Any = None) -> Array:
        """The model's intensities at the positions of `data`, laid out like its frames."""
        scan, task = self._model_at(data, positions)
        transfer = transfer_function(scan.geometry, scan.frame_shape)
        if transfer is not None:
            transfer = move(transfer, task.probe, task.probe.dtype)
        budget = int(self.memory_budget)
        frames = model_frames(task.object, task.probe, task.placement, transfer, budget)
        xp = namespace(frames)
        if scan._is_centered:
            frames = xp.fft.fftshift(frames, axes=(1, 2))
        return xp.reshape(frames, (*frame_axes(data), *scan.frame_shape))

    def score(self, data: Any, y: Any = None, *, positions: Any = None) -> float:
        """Minus the relative misfit on `data`, so that higher is better. `y` is ignored."""
        return -self._measure(data, positions).misfit

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _check_parameters(self) -> None:
        check_parameters(self)

    def _make_team(self, comm: Any) -> Team:
        if comm is not None:
            raise ValueError(
                f"{type(self).__name__} does not take comm. Use RPIE or MAGPIE on MPI."
            )
        return Team()

    def _engine(self, scan: Scan, probe: Array, team: Team, **options: Any) -> Engine:
        return make_engine(
            self.engine,
            scan,
            probe,
            team=team,
            n_threads=count_threads(self.n_jobs),
            memory_budget=int(self.memory_budget),
            **options,
        )

    def _first_probe(self, scan: Scan, share: Scan, team: Team) -> Array:
        """The probe to start from, of shape (h, w) or (modes, h, w)."""
        if scan.probe is None and self.warm_start and self.__sklearn_is_fitted__():
            return self.probe_
        if scan.probe is None:
            raise ValueError(
                "There is no probe. Pass one to fit or to Scan, or let RPIE or MAGPIE find one "
                "with refine_probe=True."
            )
        return scan.probe

    def _start(self, scan: Scan, share: Scan, team: Team) -> State:
        """This process's part of the state, fresh or continued."""
        probe = self._first_probe(scan, share, team)
        counts = float(team.statistics(share).totals.sum())
        if self.warm_start and self.__sklearn_is_fitted__():
            state = continued_state(self._state, scan, as_modes(probe), counts)
            state = state.share(team, share._canvas)
        else:
            state = State(
                canvas=share._canvas,
                object=first_object(self.init, scan._canvas, share._canvas, probe),
                probe=as_modes(probe),
                positions=share.positions,
                given_positions=share.positions,
                seed=team.first(draw_seed(self.random_state)),
                dc=scan.dc,
                geometry=scan.geometry,
                flat_probe=probe.ndim == 2,
                total_counts=counts,
            )
        return state

    def _iterate(self, solver: Solver) -> None:
        state, team = solver.state, solver.engine.team
        history = {key: list(self.history_[key]) if state.epoch else [] for key in HISTORY_KEYS}
        stopped, quiet = False, not self.verbose or team.rank > 0
        with tqdm(total=self.max_iter, unit="epoch", disable=quiet) as bar:
            for _ in range(self.max_iter):
                converged = loop.run_epoch(solver, self.tol, history)
                bar.set_postfix_str(f"misfit {history['misfit'][-1]:.4g}", refresh=False)
                bar.update()
                if self.callback is not None:
                    self._publish(state.share(Team(), state.canvas), history, converged, team)
                    stopped = team.any(bool(self.callback(self)))
                if converged or stopped:
                    break
        loop.make_last_epoch_exact(solver, history)

        problem = None
        if loop.has_got_worse(state.misfits):
            rise = f"{state.misfits[0]:.3g} to {state.misfits[-1]:.3g}"
            problem, converged = f"diverged: its misfit rose from {rise}. {loop.CURE}", False
        elif not (converged or stopped or self.tol == 0):
            problem = (
                f"did not converge in max_iter={self.max_iter} epochs. Allow more, or set tol=0."
            )
        self._publish(state.whole(team), history, converged, Team())
        if problem and team.rank == 0:
            warnings.warn(f"{type(self).__name__} {problem}", ConvergenceWarning, stacklevel=3)

    def _publish(self, state: State, history: loop.History, converged: bool, team: Team) -> None:
        """Set the fitted attributes. During an MPI fit they cover this rank's part."""
        self._state, self._team = state, team
        flat = state.flat_probe and state.probe.shape[0] == 1
        self.reconstruction_ = state.object
        self.probe_ = state.probe[0, ...] if flat else state.probe
        self.positions_ = copy(move(state.positions, state.object))
        self.origin_ = state.canvas.origin
        self.geometry_ = state.geometry
        self.n_iter_ = state.epoch
        self.converged_ = bool(converged)
        self.history_ = history

    def _fitted_state(self) -> State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._state

    def _model_at(self, data: Any, positions: Any) -> tuple[Scan, Pass]:
        """`data` as a scan, and the fitted model placed at its positions."""
        state = self._fitted_state()
        if isinstance(data, Scan):
            scan = as_scan(data, None, positions, None)
        else:
            if positions is None and math.prod(frame_axes(data)) != len(state.positions):
                raise ValueError(
                    "data has other frames than the fit had. Pass positions= or a Scan."
                )
            positions = state.given_positions if positions is None else positions
            scan = Scan(data, positions, dc=state.dc, geometry=state.geometry)
        placement = state.canvas.place(fitted_positions(state, scan), scan.frame_shape)
        return scan, Pass(state.object, state.probe, placement)

    def _measure(self, data: Any, positions: Any = None) -> Measures:
        scan, task = self._model_at(data, positions)
        with closing(self._engine(scan, task.probe, Team())) as engine:
            return engine.evaluate(task)
