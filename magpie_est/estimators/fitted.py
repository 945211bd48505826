"""What the other packages need of a fitted estimator, and users do not."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..engines import Measures, Outcome, SweepRule, Workload
from ..record import Record
from ..scan import Scan, access
from ..solvers.loop import Ending, History
from ..state import State
from .base import Retriever

if TYPE_CHECKING:
    from .pie import RPIE

WORSE_THAN_NOTHING = 1e6  # a relative misfit


def _advice_for(thing: object) -> str:
    """What to do instead, for whatever is most often mistaken for a fitted estimator."""
    if isinstance(thing, Scan):
        return "Fit one to the scan first, or show the scan itself with plotting.plot_scan."
    if isinstance(thing, str | os.PathLike):
        return "Open a result with load_result."
    if hasattr(thing, "best_estimator_"):
        return "Pass the search's best_estimator_."
    if hasattr(thing, "named_steps"):
        return "Pass the pipeline's last step, pipeline[-1]."
    if hasattr(thing, "shape"):
        return "For the residual or the frames of a bare image, use ForwardModel(scan)."
    return ""


def checked(model: object) -> Retriever:
    """`model`, which a user has given as an estimator."""
    if not isinstance(model, Retriever):
        problem = f"Expected an estimator, such as MAGPIE().fit(scan); got {type(model).__name__}."
        raise TypeError(f"{problem} {_advice_for(model)}".strip())
    return model


def state_of(model: object) -> State:
    """Raises NotFittedError if there is none. During an MPI fit it is this rank's part."""
    return checked(model)._fitted_state()


def refines_probe(model: Retriever) -> bool:
    """Whether the probe was fitted along with the object, which leaves a phase ramp open."""
    return bool(getattr(model, "refine_probe", hasattr(model, "probe_alpha")))


def workload_of(model: Retriever) -> Workload | None:
    """That of a fit in progress, whose processes must act together."""
    return checked(model)._work


def restore(model: Retriever, state: State, history: History, converged: bool) -> None:
    model._publish(state, history, converged)


def record_of(model: Retriever) -> Record | None:
    """What `reconstruct` did to the scan of this fit."""
    return checked(model)._record


def keep_record(model: Retriever, record: Record | None) -> None:
    model._record = record


def run(
    model: Retriever, work: Workload, n_epochs: int, converged: bool, first: State | None
) -> Ending:
    """`fit` without its warnings, from a `first` state if one is given.

    A fit that has `converged` needs only its closing measurement.
    """
    return model._run(work, n_epochs, converged, first)


def first_state(model: Retriever, data: Scan | Workload) -> State:
    """Where a fit would start."""
    work = Workload(data) if isinstance(data, Scan) else data
    return model._start(work, model._first_probe(work))


def advanced(
    model: "RPIE", state: State, data: Scan | Workload, alphas: Iterable[float]
) -> State | None:
    """A copy of `state` after an epoch at each alpha of a schedule, or None if it diverges."""
    work = Workload(access.on_canvas(data, state.canvas)) if isinstance(data, Scan) else data
    state = model._equipped(state.copy(), work)
    with closing(model._engine(work, state)) as engine, np.errstate(all="ignore"):
        solver = model._solver(engine, state)
        for state.alpha in alphas:
            state.misfits.append(solver.step().misfit)
            state.epoch += 1
            if not state.misfits[-1] < WORSE_THAN_NOTHING:
                return None
    return state


def measure(model: Retriever, data: Scan | Array) -> Measures:
    return checked(model)._measure(data)


def check_parameters(model: Retriever) -> None:
    model._check_parameters()


@contextmanager
def gathering_at_first(model: Retriever) -> Iterator[None]:
    """A context in which an MPI fit gives the whole object to its first process only."""
    model._gathers_everywhere = False
    try:
        yield
    finally:
        del model._gathers_everywhere


def evaluated(
    model: Retriever, state: State, work: Workload, rule: SweepRule | None = None
) -> Outcome:
    """What each frame says of `state`, which may be whole or this process's part."""
    if state.canvas != work.canvas:
        state = work.share(state.without_memory())
    with closing(model._engine(work, state)) as engine:
        return engine.evaluate(state, rule)


def predicted(model: Retriever, state: State, scan: Scan) -> Array:
    """The frames that `state` predicts for this scan, laid out as the model's."""
    work = Workload(access.on_canvas(scan, state.canvas))
    with closing(model._engine(work, state)) as engine:
        return engine.predict(state)
