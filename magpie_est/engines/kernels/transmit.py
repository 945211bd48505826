"""Stage: pass a wave through a window of the object, and take the error back through it."""

from typing import Any

from .fields import prefetch
from .grid import Grid
from .jit import kernel
from .packs import conj, dot, total, zero

ROWS_AHEAD = 6  # of a window, which are fetched while one is worked on


@kernel
def transmit(grid: Grid, incident: Any, z: Any, wave: Any) -> None:
    """``wave = Q z``."""
    for m in range(len(wave)):
        for r in range(grid.height):
            for strip in range(grid.n_strips):
                prefetch(z, r + ROWS_AHEAD, strip)
                p = strip * grid.rows + r
                wave[m, p] = incident[m, p] * z[r, strip]


@kernel
def descend(grid: Grid, incident: Any, error: Any, strip: int, descent: Any) -> float:
    """The negative gradient ``sum(conj(Q) error)`` in one strip. Returns its squared norm."""
    norm = zero(error)
    for p in range(strip * grid.rows, strip * grid.rows + grid.height):
        g = conj(incident[0, p]) * error[0, p]
        for m in range(1, len(error)):
            g += conj(incident[m, p]) * error[m, p]
        descent[p] = g
        norm += dot(g, g)
    return total(norm)


@kernel
def transmit_back(grid: Grid, z: Any, error: Any, later: Any, passed: Any, adds: bool) -> None:
    """``error = conj(z) error``. Set `passed` to |z|^2 times that of any `later` slices, or add."""
    for r in range(grid.height):
        for strip in range(grid.n_strips):
            value, p = z[r, strip], strip * grid.rows + r
            power = dot(value, value) * later[p] if len(later) else dot(value, value)
            passed[p] = passed[p] + power if adds else power
            error[p] *= conj(value)
            for m in range(1, len(error)):
                error[m, p] *= conj(value)


@kernel
def add_to_window(grid: Grid, patch: Any, z: Any) -> None:
    for strip in range(grid.n_strips):
        for r in range(grid.height):
            z[r, strip] += patch[strip * grid.rows + r]
