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

    in_bands: Any  # a term, mixed along its rows
    in_strips: Any  # the same
    total: Any  # in strips


@kernel
def _mix(
    sources: HostArray, weights: HostArray, count: int, pitch: int, old: Any, new: Any, adds: bool
) -> None:
    """Along `count` lines. Four share the loads of each entry, and the last may stand in twice."""
    for line in range(0, count, 4):
        last = (count - 1) * pitch
        p = line * pitch
        q, r, s = min(p + pitch, last), min(p + 2 * pitch, last), min(p + 3 * pitch, last)
        for i in range(len(sources)):
            a = b = c = d = zero(old)
            if adds:
                a, b, c, d = new[p + i], new[q + i], new[r + i], new[s + i]
            for entry in range(sources.shape[1]):
                own, weight = view(old, 0, sources[i, entry], 1), weights[i, entry]
                a, b = a + own[p] * weight, b + own[q] * weight
                c, d = c + own[r] * weight, d + own[s] * weight
            new[p + i], new[q + i], new[r + i], new[s + i] = a, b, c, d


@kernel
def respond(grid: Grid, taps: Taps, way: int, plane: Any, mixing: Mixing) -> None:
    """Apply it, or for `way` 1 its transpose, to a plane that is stored band by band."""
    sources, weights, (in_bands, in_strips, total) = taps.sources[way], taps.weights[way], mixing
    for term in range(len(sources)):
        across, down = sources[term, 1, : grid.width], sources[term, 0, : grid.height]
        _mix(across, weights[term, 1], grid.n_bands, grid.columns, plane, in_bands, False)
        for band in range(grid.n_bands):
            from_band(grid, view(in_bands, 0, band * grid.columns, 1), band, in_strips)
        _mix(down, weights[term, 0], grid.n_strips, grid.rows, in_strips, total, term > 0)
    for band in range(grid.n_bands):
        to_band(grid, total, band, view(plane, 0, band * grid.columns, 1))
