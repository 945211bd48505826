"""What the other packages need of a fitted estimator, and users do not."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from ..arrays import HostArray
from ..engines import Measures, Workload, open_workload
from ..engines.devices import running_on
from ..scan import Scan
from ..solvers.loop import History
from ..state import State


def state_of(model: Any) -> State:
    """Raises NotFittedError if there is none. During an MPI fit it is this rank's part."""
    return model._fitted_state()


def workload_of(model: Any) -> Workload | None:
    """That of a fit in progress, whose processes must act together."""
    return model._work


def restore(model: Any, state: State, history: History, converged: bool) -> None:
    model._publish(state, history, converged)


def measure(model: Any, data: Any) -> Measures:
    return model._measure(data)


def check_parameters(model: Any) -> None:
    model._check_parameters()


@contextmanager
def gathering_at_first(model: Any) -> Iterator[None]:
    """A context in which an MPI fit gives the whole object to its first process only."""
    model._gathers_everywhere = False
    try:
        yield
    finally:
        del model._gathers_everywhere


def frame_misfits(model: Any, scan: Scan, comm: Any) -> tuple[HostArray, HostArray]:
    """Each frame's misfit and counts, on the scan that the model was fitted to."""
    work, state = open_workload(scan, comm), state_of(model)
    if state.canvas != work.canvas:
        state = work.share(state.without_memory())
    with running_on(state.probe), closing(model._engine(work, state)) as engine:
        return engine.evaluate(state).misfits, work.statistics.totals
