"""How a pass over the frames is run: portable, compiled or CUDA; streamed, threaded or on MPI."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from array_api_compat import is_cupy_array

from ..arrays import is_foreign
from ..scan import Scan
from ..state import State
from .engine import Engine, Measures, Outcome, SweepRule
from .workload import Workload

__all__ = [
    "Engine",
    "Measures",
    "Outcome",
    "SweepRule",
    "Workload",
    "failing_together",
    "make_engine",
    "open_workload",
]

DEFAULT_MEMORY_BUDGET = 2**28


def open_workload(scan: Scan, comm: Any = None) -> Workload:
    """`scan` for this process alone, or divided among the ranks of an mpi4py communicator."""
    if comm is None:
        return Workload(scan)
    from .mpi import SharedWorkload

    return SharedWorkload(scan, comm)


@contextmanager
def failing_together(comm: Any) -> Iterator[None]:
    """A context in which an error on one rank ends them all."""
    if comm is not None and not hasattr(comm, "Allreduce"):
        raise TypeError(f"comm must be an mpi4py communicator, such as COMM_WORLD; got {comm!r}.")
    try:
        yield
    except Exception as error:
        if comm is None or comm.size == 1:
            raise
        from .mpi import abort

        abort(comm, f"{type(error).__name__}: {error}")


def make_engine(
    name: str,
    work: Workload,
    state: State,
    *,
    n_threads: int = 1,
    batch_size: int | None = None,
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
    probe_alpha: float | None = None,
) -> Engine:
    """The engine called `name`, for states with the shapes, precision and device of this one.

    With a `probe_alpha`, its sweeps take the blind step. CUDA has no kernels for that.
    """
    foreign = is_foreign(state.probe)
    needs_portable = foreign or batch_size not in (None, 1)
    if name == "compiled" and needs_portable:
        lacks = "takes NumPy arrays only" if foreign else "has no batch_size"
        raise ValueError(f"engine='compiled' {lacks}. Use engine='array' or 'auto'.")
    if probe_alpha is not None and (name == "array" or needs_portable):
        from .blind.portable import PortableBlindEngine

        return PortableBlindEngine(work, state, memory_budget, batch_size, probe_alpha)
    if probe_alpha is not None:
        from .blind.compiled import CompiledBlindEngine

        return CompiledBlindEngine(work, state, memory_budget, n_threads, probe_alpha)
    if name == "auto" and is_cupy_array(state.probe) and min(state.probe.shape[1:]) > 1:
        from .cuda.check import kernels_for

        if (kernels := kernels_for(state.probe)) is not None:
            from .cuda.engine import CudaEngine

            return CudaEngine(work, state, memory_budget, batch_size, kernels)
    if name == "array" or needs_portable:
        from .portable import PortableEngine

        return PortableEngine(work, state, memory_budget, batch_size)
    from .compiled import CompiledEngine

    return CompiledEngine(work, state, memory_budget, n_threads)
