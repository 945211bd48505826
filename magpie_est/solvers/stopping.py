"""When a fit has converged."""

from collections.abc import Sequence

from ..engines import Measures
from ._solver import Solver

NEAR_TOLERANCE = 1.2
WINDOW = 5
MIN_GAIN = 0.002


def has_levelled_off(misfits: Sequence[float]) -> bool:
    """The rule behind ``tol="auto"``. Misfits are relative, so it ignores the data's scale."""
    if len(misfits) < 2 * WINDOW:
        return False
    return min(misfits[-WINDOW:]) >= (1 - MIN_GAIN * WINDOW) * min(misfits[:-WINDOW])


def check(solver: Solver, measures: Measures, tol: float | str) -> tuple[bool, Measures]:
    """Whether to stop after this epoch, and its measures, made exact if that was needed."""
    state = solver.state
    if isinstance(tol, str):
        return has_levelled_off(state.misfits), measures
    # The exact criterion costs a pass, so wait until the sweep's own estimate says it is near.
    if not measures.exact and measures.criterion * state.criterion_ratio < NEAR_TOLERANCE * tol:
        estimate, measures = measures.criterion, solver.measure()
        if estimate > 0:
            state.criterion_ratio = measures.criterion / estimate
    return measures.exact and measures.criterion < tol, measures
