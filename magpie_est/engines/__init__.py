"""How a pass over the frames is executed: portable or compiled, streamed, threaded or on MPI."""

from ..arrays import Array, is_foreign
from ..scan import Scan
from .engine import Engine, Measures, Pass, SweepRule
from .portable import PortableEngine
from .team import Team

__all__ = ["Engine", "Measures", "Pass", "SweepRule", "Team", "make_engine"]

DEFAULT_MEMORY_BUDGET = 2**28


def make_engine(
    name: str,
    scan: Scan,
    probe: Array,
    *,
    team: Team | None = None,
    n_threads: int = 1,
    batch_size: int | None = None,
    memory_budget: int = DEFAULT_MEMORY_BUDGET,
) -> Engine:
    """The engine called `name`, working at the precision and on the device of `probe`."""
    needs_portable = is_foreign(probe) or batch_size not in (None, 1)
    if name == "compiled" and needs_portable:
        lacks = "takes NumPy arrays only" if is_foreign(probe) else "has no batch_size"
        raise ValueError(f"engine='compiled' {lacks}. Use engine='array' or 'auto'.")
    if name == "array" or needs_portable:
        return PortableEngine(scan, probe, team or Team(), memory_budget, batch_size)
    from .compiled import CompiledEngine

    return CompiledEngine(scan, probe, team or Team(), memory_budget, n_threads)
