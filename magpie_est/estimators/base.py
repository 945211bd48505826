"""The fit loop, and everything else that the estimators have in common."""

import math
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, Literal, Self, cast

from sklearn import get_config
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import estimator_html_repr
from sklearn.utils.metadata_routing import UNUSED
from tqdm.auto import tqdm

from ..arrays import Array, Shape, are_equal, move, namespace, on_their_device, to_host
from ..engines import (
    DEFAULT_MEMORY_BUDGET,
    Engine,
    Measures,
    Workload,
    failing_together,
    make_engine,
    open_workload,
)
from ..engines.portable import model_frames
from ..record import Record
from ..report import Report
from ..scan import Geometry, Scan, access
from ..scan.model_grid import is_resampled, laid_out_as, on_model_grid
from ..scan.seams import closed
from ..solvers import loop, schedule
from ..solvers.loop import HISTORY_KEYS
from ..solvers.solver import Solver
from ..state import State
from ..typed_base import BaseEstimator
from . import edits
from .inputs import as_modes, as_scan, count_threads, draw_seed, frame_axes, taking_x
from .overview import fit_html
from .parameters import Auto, EngineName, Seed, check_parameters
from .reuse import as_it_was_fitted, continued_state, state_for, with_fitted_geometry
from .start import first_object

SECONDS_BETWEEN_LOG_LINES = 60
NOT_REPEATED = (
    "This model came from reconstruct, which also corrected the scan and chose the start. {} has "
    "only its parameters, and so will not repeat the result. Call reconstruct again for that, or "
    "continue this model with warm_start=True."
)
PROBE_IS_THE_SCANS = (
    "probe_ has been changed, but a probe that is not refined is taken from the scan. To fit with "
    "the changed one, call fit(scan, model.probe_)."
)


@dataclass(kw_only=True, eq=False, repr=False)
class Retriever(BaseEstimator, ABC):
    """A phase-retrieval estimator. A subclass adds its parameters and `_solver`."""

    max_iter: int = 500
    tol: float | Auto = "auto"
    init: Array | Literal["dpc", "auto"] | None = None
    overlap_ratio: float | None = None
    engine: EngineName = "auto"
    n_jobs: int | None = None
    memory_budget: float = DEFAULT_MEMORY_BUDGET
    warm_start: bool = False
    random_state: Seed | None = None
    verbose: int = 0
    callback: Callable[[Any], object] | None = None

    reconstruction_ = edits.reconstruction()
    probe_ = edits.probe()
    positions_ = edits.per_frame("positions")
    origin_: Shape = field(init=False)
    geometry_: Geometry | None = field(init=False)
    n_iter_: int = field(init=False)
    converged_: bool = field(init=False)
    history_: loop.History = field(init=False)
    report_: Report = field(init=False)  # only a result of `reconstruct` has one

    # scikit-learn takes every argument but X and y for metadata that may be routed.
    __metadata_request__fit = {"data": UNUSED}  # noqa: RUF012
    __metadata_request__predict = {"data": UNUSED}  # noqa: RUF012
    # A pipeline routes an empty sample_weight to `score`, and fails unless the name is known.
    __metadata_request__score = {"data": UNUSED, "sample_weight": None}  # noqa: RUF012

    _gathers_everywhere = True
    _record = cast(Record | None, None)  # on an instance: what `reconstruct` did to its scan
    _edited = frozenset[str]()  # on an instance: the arrays that were written to since the last fit

    @abstractmethod
    def _solver(self, engine: Engine, state: State) -> Solver:
        """The algorithm, set up to advance `state`."""

    @on_their_device
    @taking_x
    def fit(
        self,
        data: Scan | Array,
        probe: Array | None = None,
        *,
        positions: Array | None = None,
        comm: Any = None,
        y: None = None,
    ) -> Self:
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
        y : ignored
            As scikit-learn's tools pass it. They may also call `data` ``X``.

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
            If `max_iter` ends the fit, or it diverges or stalls far from the data.
        """
        self._check_comm(comm)
        with failing_together(comm):
            self._check_parameters()
            scan = as_scan(data, probe, positions, self.overlap_ratio)
            record, n_frames = self._record if self._continues else None, 0
            if record is None and self._record is not None:
                warnings.warn(NOT_REPEATED.format("A new fit"), stacklevel=4)
            if record is not None:
                n_frames = len(self._state.positions)
                scan = as_it_was_fitted(self._state, record, scan, drop=True)
            work = open_workload(on_model_grid(scan), comm)
            converged, stopped, failure = self._run(work, self.max_iter)
        self._record = record if len(scan) == n_frames else None
        problem = None if failure is None else self._advice_on(failure)
        if not (problem or converged or stopped or self.tol == 0):
            problem = (
                f"did not converge in max_iter={self.max_iter} epochs. Allow more, or set tol=0."
            )
        if problem and work.is_first:
            warnings.warn(f"{type(self).__name__} {problem}", ConvergenceWarning, stacklevel=2)
        return self

    @on_their_device
    @taking_x
    def predict(self, data: Scan | Array, *, positions: Array | None = None) -> Array:
        """The model's intensities at the positions of `data`, laid out like its frames."""
        scan, state = self._model_at(given := self._as_scan(data, positions))
        frames = laid_out_as(given, model_frames(state, int(self.memory_budget)), scan)
        if self._record is not None and self._record.seams and not access.treatments(given):
            frames = move(closed(to_host(frames), self._record.seams, given), frames, frames.dtype)
        return namespace(frames).reshape(frames, (*frame_axes(data), *frames.shape[1:]))

    @on_their_device
    @taking_x
    def score(self, data: Scan | Array, y: None = None, *, positions: Array | None = None) -> float:
        """Minus the relative misfit on `data`, so that higher is better. `y` is ignored."""
        return -self._measure(data, positions).misfit

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def __sklearn_clone__(self) -> Self:
        if self._record is not None:
            warnings.warn(NOT_REPEATED.format("A clone"), stacklevel=3)
        return super().__sklearn_clone__()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _repr_html_(self) -> str | None:
        """scikit-learn's diagram of the parameters, then the fit and any report."""
        if get_config()["display"] != "diagram":
            return None
        parts = [estimator_html_repr(self)]
        if self.__sklearn_is_fitted__():
            parts.append(fit_html(self._fitted_state(), self.history_, self.converged_))
        if hasattr(self, "report_"):
            parts.append(self.report_._repr_html_())
        return "".join(parts)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        html = self._repr_html_()
        return {"text/plain": repr(self)} | ({"text/html": html} if html else {})

    def _advice_on(self, failure: loop.Failure) -> str:
        """The failure's symptom, and what a user of the estimator can do about it."""
        if failure.has_diverged:
            other_advice = loop.SCALES
        elif getattr(self, "refine_probe", True):
            other_advice = "If the positions may be wrong, let reconstruct check the scan."
        else:
            other_advice = (
                "If the probe or the positions may be wrong, set refine_probe=True, or let "
                "reconstruct check the scan."
            )
        return " ".join(filter(None, (failure.symptom, failure.step_advice, other_advice)))

    def _check_parameters(self) -> None:
        check_parameters(self)

    def _check_comm(self, comm: Any) -> None:
        if comm is not None:
            raise ValueError(
                f"{type(self).__name__} does not take comm. Use RPIE or MAGPIE on MPI."
            )

    def _engine(self, work: Workload, state: State, **options: Any) -> Engine:
        threads, budget = count_threads(self.n_jobs), int(self.memory_budget)
        return make_engine(
            self.engine, work, state, n_threads=threads, memory_budget=budget, **options
        )

    @property
    def _continues(self) -> bool:
        return bool(self.warm_start) and self.__sklearn_is_fitted__()

    def _first_probe(self, work: Workload) -> Array:
        """The probe to start from, of shape (h, w) or (modes, h, w)."""
        if work.scan.probe is None and self._continues:
            return self.probe_
        if work.scan.probe is None:
            raise ValueError(
                "There is no probe. Pass one to fit or to Scan, or let RPIE or MAGPIE find one "
                "with refine_probe=True."
            )
        return work.scan.probe

    def _start(self, work: Workload, probe: Array) -> State:
        """This process's part of the state, fresh or continued."""
        scan, statistics = work.scan, work.statistics
        if self._continues:
            earlier = self._fitted_state()
            state = continued_state(earlier, scan, as_modes(probe), statistics)
            if "probe_" in self._edited and not are_equal(state.probe, earlier.probe):
                warnings.warn(PROBE_IS_THE_SCANS, stacklevel=6)
            return work.share(state)
        return State(
            canvas=work.canvas,
            object=self._first_object(work, as_modes(probe)),
            probe=as_modes(probe),
            positions=scan.positions,
            given_positions=scan.positions,
            seed=work.once(lambda: draw_seed(self.random_state)),
            dc=scan.dc,
            geometry=scan.geometry,
            flat_probe=probe.ndim == 2,
            total_counts=float(statistics.totals.sum()),
            checksums=statistics.checksums,
        )

    def _first_object(self, work: Workload, probe: Array) -> Array:
        return first_object(self.init, work, probe)

    def _run(
        self, work: Workload, n_epochs: int, converged: bool = False, first: State | None = None
    ) -> loop.Ending:
        state = first or self._start(work, self._first_probe(work))
        with closing(self._engine(work, state)) as engine:
            return self._iterate(self._solver(engine, state), n_epochs, converged)

    def _iterate(self, solver: Solver, n_epochs: int, converged: bool) -> loop.Ending:
        state, work = solver.state, solver.engine.work
        earlier: loop.History = self.history_ if state.epoch else {key: [] for key in HISTORY_KEYS}
        history = {key: list(values) for key, values in earlier.items()}
        stopped = is_edited = False
        last, shown = state.epoch + n_epochs, bool(self.verbose) and work.is_first
        is_estimated = solver.follows_schedule and self.tol == "auto"
        with _progress_bar(max(n_epochs, 0), shown, is_estimated or self.tol == 0) as bar:
            for _ in range(n_epochs):
                converged = loop.run_epoch(solver, self.tol, history)
                bar.set_postfix_str(f"misfit {history['misfit'][-1]:.4g}", refresh=False)
                if is_estimated:
                    left = 0 if converged else schedule.epochs_left(state)
                    bar.total = bar.n + 1 + min(left, last - state.epoch)
                bar.update()
                if self.callback is not None:
                    stopped, is_edited = self._call_back(solver, history, converged)
                if is_edited:  # the solver remembers what it has worked out from the state
                    solver = self._solver(solver.engine, state)
                if converged or stopped:
                    break
        if is_edited:
            history["exact"][-1] = False
        loop.make_last_epoch_exact(solver, history)
        failure = loop.failure(solver, history)
        gather = work.whole if self._gathers_everywhere else work.whole_at_first
        self._publish(gather(state), history, converged and failure is None)
        return loop.Ending(converged, stopped, failure)

    def _call_back(
        self, solver: Solver, history: loop.History, converged: bool
    ) -> tuple[bool, bool]:
        """Show the callback the fit so far. Returns whether it has stopped it, and edited it."""
        assert self.callback is not None
        work, shown = solver.engine.work, solver.state.copy()
        self._publish(shown, history, converged, work)
        stopped = work.any(bool(self.callback(self)))
        edited = self._fitted_state()
        if edited is not shown:
            edits.carry_into(solver.state, shown, edited)
        return stopped, work.any(edited is not shown)

    def _publish(
        self, state: State, history: loop.History, converged: bool, work: Workload | None = None
    ) -> None:
        """Set the fitted attributes. During an MPI fit they cover this process's `work`."""
        self._state, self._work = state, work
        edits.forget_copies(self)
        self.origin_ = state.canvas.origin
        self.geometry_ = state.geometry
        self.n_iter_ = state.epoch
        self.converged_ = bool(converged)
        self.history_ = history
        for name in ("report_", "_record", "_kept"):  # they belong to an earlier image
            self.__dict__.pop(name, None)

    def _fitted_state(self) -> State:
        """The model, with whatever the user has written to its arrays."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        edits.take_edits(self)
        return self._state

    def _as_scan(self, data: Any, positions: Any) -> Scan:
        """With whatever it lacks taken from the fit."""
        state, record = self._fitted_state(), self._record
        if isinstance(data, Scan):
            scan = with_fitted_geometry(state, as_scan(data, None, positions, None))
        else:
            if positions is None:
                loaded = None if record is None else record.loaded
                known = {len(x): x for x in (state.given_positions, loaded) if x is not None}
                if (positions := known.get(math.prod(frame_axes(data)))) is None:
                    raise ValueError(
                        "data has other frames than the fit had. Pass positions= or a Scan."
                    )
            dc = "auto" if is_resampled(state.geometry) else state.dc
            scan = Scan(data, positions, dc=dc, geometry=state.geometry)
        return scan

    def _model_at(self, scan: Scan) -> tuple[Scan, State]:
        """The scan as it was fitted, and the fitted model placed at its positions."""
        if self._record is not None:
            scan = as_it_was_fitted(self._state, self._record, scan, drop=False)
        return (scan := on_model_grid(scan)), state_for(self._state, scan)

    @on_their_device
    def _measure(self, data: Any, positions: Any = None) -> Measures:
        scan, state = self._model_at(self._as_scan(data, positions))
        with closing(self._engine(Workload(scan), state)) as engine:
            return engine.evaluate(state).measures


class _WholeLines:
    """Standard error for a bar that redraws itself, where each drawing must be a line."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def _progress_bar(total: int, shown: bool, knows_the_end: bool) -> Any:
    is_log = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    pace = SECONDS_BETWEEN_LOG_LINES if is_log else 0.1
    # `max_iter` is only a bound, so it would promise a time that is far too long.
    layout = None if knows_the_end else "{l_bar}{bar}| {n}/{total} [{elapsed}, {rate_fmt}{postfix}]"
    paces: dict[str, Any] = {
        "mininterval": pace,
        "maxinterval": pace,
        "file": _WholeLines() if is_log else None,
    }
    return tqdm(total=total, unit="epoch", disable=not shown, bar_format=layout, **paces)
