"""When a fit has converged."""

import math
from collections.abc import Sequence

from ..engines import Measures
from .solver import Solver

NEAR_TOLERANCE = 1.2
MIN_EPOCHS = 10
# Both are per unknown per measured pixel, and were fitted to the error curves of simulated scans.
NOISE_SLOPE = 1.1  # of the misfit against the epoch, on log-log axes
NOISE_RATE = 0.03  # relative fall of the misfit per epoch


def fits_only_noise(misfits: Sequence[float], unknowns_per_datum: float, pace: float = 1) -> bool:
    """The rule behind ``tol="auto"``: was the second half of the fit flat enough?

    Fitting pure noise lowers the misfit too, in proportion to the unknowns per measured pixel.
    Once it falls no faster, the image stops improving. Only ratios enter, so scale does not.
    """
    now, then = len(misfits), len(misfits) // 2
    if now < MIN_EPOCHS:
        return False
    noise_fall = min(NOISE_SLOPE * math.log(now / then), NOISE_RATE * pace * (now - then))
    noise_fall *= min(max(unknowns_per_datum, 0.05), 0.5)
    return min(misfits[then:]) >= min(misfits[:then]) * math.exp(-noise_fall)


def check(solver: Solver, measures: Measures, tol: float | str) -> tuple[bool, Measures]:
    """Whether to stop after this epoch, and its measures, made exact if that was needed."""
    state = solver.state
    if isinstance(tol, str):
        return fits_only_noise(
            state.misfits, solver.engine.unknowns_per_datum, solver.pace
        ), measures
    # The exact criterion costs a pass, so wait until the sweep's own estimate says it is near.
    if not measures.exact and measures.criterion * state.criterion_ratio < NEAR_TOLERANCE * tol:
        estimate, measures = measures.criterion, solver.measure()
        if estimate > 0:
            state.criterion_ratio = measures.criterion / estimate
    return measures.exact and measures.criterion < tol, measures
