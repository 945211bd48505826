"""The V-cycle of `multigrid`, in place.

The grids of a hierarchy lie one below the other in a single zero-padded array, a pyramid.
Row l of `grids` holds grid l's first row, height and width. Bins are summed and not averaged:
the factor of 4 cancels in each step.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import HostArray, Shape
from ..jit import kernel
from .simd import (
    LANES,
    dot,
    load,
    load_clipped,
    load_twice,
    prefetch,
    splat,
    store,
    store_clipped,
    sum_pairs,
)
from .waves import ROWS_AHEAD, Constants, window_row


class Hierarchy(NamedTuple):
    grids: HostArray
    intensity: HostArray
    regularization: HostArray
    coherence: HostArray
    coherent: bool  # False where `coherence` is all ones


def lay_out(window: Shape, n_levels: int) -> HostArray:
    """The `grids` of a pyramid, with a last row that marks its end."""
    grids, start, (height, width) = [], 0, window
    for _ in range(n_levels + 2):
        grids.append((start, height, width))
        height, width = (height + 1) // 2, (width + 1) // 2
        start += 2 * height
    return np.array(grids, dtype=np.int64)


@kernel
def _sum_bins(pyramid: HostArray, weights: HostArray | None, grids: HostArray, level: int) -> None:
    """Restrict grid `level`, times any `weights`, to the next."""
    for r in range(grids[level + 1, 1]):
        i, out = grids[level, 0] + 2 * r, pyramid[grids[level + 1, 0] + r]
        for j in range(0, grids[level + 1, 2], LANES):
            left, right = 2 * j, 2 * j + LANES
            a, b = load(pyramid[i], left), load(pyramid[i], right)
            c, d = load(pyramid[i + 1], left), load(pyramid[i + 1], right)
            if weights is not None:
                a, b = load(weights[i], left) * a, load(weights[i], right) * b
                c, d = load(weights[i + 1], left) * c, load(weights[i + 1], right) * d
            store(out, j, sum_pairs(a + c, b + d))


@kernel
def coarsen(pyramid: HostArray, grids: HostArray) -> None:
    """Fill the coarse grids from the finest, with ``W_u = 1``."""
    for level in range(len(grids) - 2):
        _sum_bins(pyramid, None, grids, level)


@kernel
def weigh(probe: HostArray, intensity: HostArray, grids: HostArray) -> None:
    """Fill the pyramid of ``|Q|^2``, summed over modes."""
    for r in range(grids[0, 1]):
        for m in range(len(probe)):
            for j in range(0, grids[0, 2], LANES):
                q = load(probe[m, r], j)
                store(intensity[r], j, dot(q, q) + load(intensity[r], j) if m else dot(q, q))
    coarsen(intensity, grids)


@kernel
def _relax(
    pyramid: HostArray,
    levels: Hierarchy,
    level: int,
    coarser: HostArray | None,
    canvas: HostArray | None,
    corner: Shape,
    numbers: Constants,
) -> None:
    """One grid's update, added to the window if there is a `canvas`, else over its gradient."""
    one, tiny = splat(numbers.one), splat(numbers.tiny)
    start, height, width = levels.grids[level, 0], levels.grids[level, 1], levels.grids[level, 2]
    for r in range(height):
        g = pyramid[start + r]
        if canvas is not None:
            z = window_row(canvas, corner, r, width)
        regularization, light = levels.regularization[start + r], levels.intensity[start + r]
        for j in range(0, width, LANES):
            u, update = load(regularization, j), load(g, j)
            if coarser is not None:
                update = update + u * load_twice(coarser[r >> 1], j >> 1)
            update = one / (u + load(light, j) + tiny) * update
            if canvas is None:
                store(g, j, update)
            else:
                prefetch(z, j + ROWS_AHEAD * canvas.shape[1])
                store_clipped(z, j, load_clipped(z, j) + update)


@kernel
def v_cycle(
    pyramid: HostArray, levels: Hierarchy, canvas: HostArray, corner: Shape, numbers: Constants
) -> None:
    """Update the window, given its negative gradient as the pyramid's finest grid."""
    grids, deepest = levels.grids, len(levels.grids) - 2
    if deepest == 0:
        _relax(pyramid, levels, deepest, None, canvas, corner, numbers)
        return
    for level in range(deepest):
        if level > 0 and levels.coherent:
            _sum_bins(pyramid, levels.coherence, grids, level)
        else:
            _sum_bins(pyramid, None, grids, level)
    _relax(pyramid, levels, deepest, None, None, corner, numbers)
    for level in range(deepest - 1, -1, -1):
        coarser = pyramid[grids[level + 1, 0] :]
        if level > 0:
            _relax(pyramid, levels, level, coarser, None, corner, numbers)
        else:
            _relax(pyramid, levels, level, coarser, canvas, corner, numbers)
