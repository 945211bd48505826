"""Stage: the detector's response, or its transpose. `physics.response` has the model.

Along a line of packs, a sparse matrix is a few multiply-adds for each pack, in any order of places.
"""

from typing import Any, NamedTuple

from ...arrays import HostArray
from .fields import view
from .grid import Grid, from_band, to_band
from .jit import kernel
from .packs import zero


class Taps(NamedTuple):
    """The entries of the response's matrices: (transposed or not, term, axis, place, entry)."""

    sources: HostArray
    weights: HostArray


class Mixing(NamedTuple):
    """One thread's real buffers. Each keeps its own padding at zero."""

    terms: Any  # a plane for each, in strips
    total: Any  # in strips
    line: Any


@kernel
def _row(sources: HostArray, weights: HostArray, line: Any) -> Any:
    value = zero(line)
    for entry in range(len(sources)):
        value += line[sources[entry]] * weights[entry]
    return value


@kernel
def respond(grid: Grid, taps: Taps, way: int, plane: Any, mixing: Mixing) -> None:
    """Apply it, or for `way` 1 its transpose, to a plane that is stored band by band."""
    sources, weights, line = taps.sources[way], taps.weights[way], mixing.line
    for band in range(grid.n_bands):
        own = view(plane, 0, band * grid.columns, 1)
        for term in range(len(sources)):
            for c in range(grid.width):
                line[c] = _row(sources[term, 1, c], weights[term, 1, c], own)
            from_band(grid, line, band, view(mixing.terms, term, 0, 1))
    for strip in range(grid.n_strips):
        first = strip * grid.rows
        for term in range(len(sources)):
            own = view(mixing.terms, term, first, 1)
            for r in range(grid.height):
                value = _row(sources[term, 0, r], weights[term, 0, r], own)
                mixing.total[first + r] = mixing.total[first + r] + value if term else value
    for band in range(grid.n_bands):
        to_band(grid, mixing.total, band, view(plane, 0, band * grid.columns, 1))
