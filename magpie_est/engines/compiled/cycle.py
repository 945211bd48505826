"""The V-cycle of `multigrid`, in place.

The grids of a hierarchy lie one below the other in a single zero-padded array, a pyramid.
Row l of `grids` holds grid l's first row, height and width. Bins are summed and not averaged:
the factor of 4 cancels in each step.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import HostArray, Shape
from ..jit import inline, kernel
from .arithmetic import abs2, scaled, window_row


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
def _sum_bins(pyramid: HostArray, grids: HostArray, level: int) -> None:
    fine, coarse = grids[level, 0], grids[level + 1, 0]
    for r in range(grids[level + 1, 1]):
        upper, lower, out = pyramid[fine + 2 * r], pyramid[fine + 2 * r + 1], pyramid[coarse + r]
        for j in range(grids[level + 1, 2]):
            out[j] = (upper[2 * j] + lower[2 * j]) + (upper[2 * j + 1] + lower[2 * j + 1])


@kernel
def _sum_weighted_bins(pyramid: HostArray, weights: HostArray, grids: HostArray, level: int) -> None:
    fine, coarse = grids[level, 0], grids[level + 1, 0]
    for r in range(grids[level + 1, 1]):
        upper, lower, out = pyramid[fine + 2 * r], pyramid[fine + 2 * r + 1], pyramid[coarse + r]
        above, below = weights[fine + 2 * r], weights[fine + 2 * r + 1]
        for j in range(grids[level + 1, 2]):
            a, b = 2 * j, 2 * j + 1
            left = scaled(above[a], upper[a]) + scaled(below[a], lower[a])
            out[j] = left + scaled(above[b], upper[b]) + scaled(below[b], lower[b])


@kernel
def coarsen(pyramid: HostArray, grids: HostArray) -> None:
    """Fill the coarse grids from the finest, with ``W_u = 1``."""
    for level in range(len(grids) - 2):
        _sum_bins(pyramid, grids, level)


@kernel
def weigh(probe: HostArray, intensity: HostArray, grids: HostArray) -> None:
    """Fill the pyramid of ``|Q|^2``, summed over modes."""
    for r in range(grids[0, 1]):
        out = intensity[r]
        out[:] = 0
        for m in range(len(probe)):
            q = probe[m, r]
            for j in range(grids[0, 2]):
                out[j] += abs2(q[j])
    coarsen(intensity, grids)


@inline
def _step(g: complex, coarser: complex, u: float, intensity: float, tiny: float) -> complex:
    return scaled(np.float32(1) / (u + intensity + tiny), g + scaled(u, coarser))


@inline
def _prolong_row(coarse: HostArray, fine: HostArray, width: int) -> None:
    for j in range(width):
        fine[2 * j] = fine[2 * j + 1] = coarse[j]


@kernel
def v_cycle(
    pyramid: HostArray,
    levels: Hierarchy,
    canvas: HostArray,
    corner: HostArray,
    coarser: HostArray,
    tiny: float,
) -> None:
    """Update the window, given its negative gradient as the pyramid's finest grid."""
    grids = levels.grids
    deepest = len(grids) - 2
    for level in range(deepest):
        if level > 0 and levels.coherent:
            _sum_weighted_bins(pyramid, levels.coherence, grids, level)
        else:
            _sum_bins(pyramid, grids, level)
    coarser[:] = 0
    for level in range(deepest, -1, -1):
        start, width = grids[level, 0], grids[level, 2]
        for r in range(grids[level, 1]):
            if level < deepest and r % 2 == 0:
                _prolong_row(pyramid[grids[level + 1, 0] + r // 2], coarser, grids[level + 1, 2])
            g, u = pyramid[start + r], levels.regularization[start + r]
            light = levels.intensity[start + r]
            if level > 0:
                for j in range(width):
                    g[j] = _step(g[j], coarser[j], u[j], light[j], tiny)
            else:
                z = window_row(canvas, corner, r)
                for j in range(width):
                    z[j] += _step(g[j], coarser[j], u[j], light[j], tiny)
