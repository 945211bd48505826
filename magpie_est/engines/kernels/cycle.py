"""Stage: update a window by the V-cycle of `multigrid`.

The grids of a hierarchy follow each other in one plane, a pyramid. Row l of `levels` holds grid
l's first pack, its packs per strip, its height and its number of strips. Bins are summed and not
averaged: the factor of 4 cancels in each step.
"""

from typing import Any, NamedTuple

from ...arrays import HostArray
from .fields import doubled, prefetch, view
from .grid import Grid
from .jit import kernel
from .packs import dot, if_less, largest, sum_pairs, tiny, zero


class Hierarchy(NamedTuple):
    """The weights that all frames share. Whatever is empty is off."""

    levels: HostArray
    light: Any
    regularization: Any
    area: Any  # the pixels in each bin
    coherence: Any
    spot: Any  # the gate's numerator


class Damping(NamedTuple):
    """``u = scale base - slope light``: a given pyramid, or rPIE's rule for this frame's light."""

    base: Any
    scale: float
    slope: float


@kernel
def restrict(levels: HostArray, pyramid: Any, coherence: Any) -> None:
    """Fill the coarse grids from the finest."""
    for level in range(len(levels) - 1):
        start, rows, n_strips = levels[level, 0], levels[level, 1], levels[level, 3]
        for strip in range(levels[level + 1, 3]):
            left, out = (
                start + 2 * strip * rows,
                levels[level + 1, 0] + strip * levels[level + 1, 1],
            )
            has_right = 2 * strip + 1 < n_strips
            right, share = (left + rows, 1.0) if has_right else (left, 0.0)
            for r in range(levels[level + 1, 2]):
                i, j = left + 2 * r, right + 2 * r
                if level and len(coherence):
                    a = pyramid[i] * coherence[i] + pyramid[i + 1] * coherence[i + 1]
                    b = pyramid[j] * coherence[j] + pyramid[j + 1] * coherence[j + 1]
                else:
                    a, b = pyramid[i] + pyramid[i + 1], pyramid[j] + pyramid[j + 1]
                pyramid[out + r] = sum_pairs(a, b * share)


@kernel
def weigh(grid: Grid, probe: Any, strip: int, light: Any) -> float:
    """``|Q|^2`` in one strip, summed over modes. Returns its maximum."""
    peak = zero(probe)
    for p in range(strip * grid.rows, strip * grid.rows + grid.height):
        power = dot(probe[0, p], probe[0, p])
        for m in range(1, len(probe)):
            power += dot(probe[m, p], probe[m, p])
        light[p], peak = power, if_less(power, peak, peak, power)
    return largest(peak)


@kernel
def relax_coarse_grids(levels: HostArray, pyramid: Any, light: Any, damping: Damping) -> None:
    """Replace each coarse gradient by that grid's update, from the coarsest up."""
    base, scale, slope = damping
    for level in range(len(levels) - 1, 0, -1):
        coarser = min(level + 1, len(levels) - 1)
        for strip in range(levels[level, 3]):
            first = levels[level, 0] + strip * levels[level, 1]
            below = levels[coarser, 0] + (strip >> 1) * levels[coarser, 1]
            for r in range(levels[level, 2]):
                w, g = light[first + r], pyramid[first + r]
                u = scale * base[first + r] - slope * w
                if coarser > level:
                    g += u * doubled(pyramid, below + (r >> 1), strip & 1)
                pyramid[first + r] = g * (1 / (u + w + tiny(w)))


@kernel
def v_cycle(
    grid: Grid,
    hierarchy: Hierarchy,
    pyramid: Any,
    light: Any,
    damping: Damping,
    inverse_best: Any,
    step: float,
    z: Any,
) -> None:
    """Update the window `z`, given its negative gradient as the pyramid's finest grid."""
    levels, spot, (base, scale, slope) = hierarchy.levels, hierarchy.spot, damping
    restrict(levels, pyramid, hierarchy.coherence)
    relax_coarse_grids(levels, pyramid, light, damping)
    coarser = min(1, len(levels) - 1)
    for strip in range(grid.n_strips):
        first = strip * grid.rows
        below = view(pyramid, 0, levels[coarser, 0] + (strip >> 1) * levels[coarser, 1], 1)
        for r in range(grid.height):
            prefetch(z, r, strip + 1)
            w, g = light[first + r], pyramid[first + r]
            u = carried = scale * base[first + r] - slope * w
            if len(spot):
                prefetch(inverse_best, r, strip + 1)
                carried = u * (spot[first + r] * inverse_best[r, strip])
            if coarser:
                g += carried * doubled(below, r >> 1, strip & 1)
            z[r, strip] += g * (step / (u + w + tiny(w)))
