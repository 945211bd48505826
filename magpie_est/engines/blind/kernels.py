"""What the blind step adds to `kernels.frames`, which leaves the proposed window in the object."""

from typing import Any

from ...arrays import HostArray
from ..kernels.cycle import Hierarchy, restrict
from ..kernels.fields import view, window
from ..kernels.grid import Grid
from ..kernels.jit import entry, kernel
from ..kernels.packs import conj, dot, if_less, largest, sqrt, tiny, zero
from ..kernels.probe import Probe, Sums
from ..kernels.shift import shift_probe


@kernel
def _principal_root(x: Any) -> Any:
    """Its larger part is found first, so that nothing cancels."""
    real, imaginary = dot(x, 1 + 0j), dot(x, 1j)
    larger = sqrt(0.5 * (sqrt(dot(x, x)) + if_less(real, 0.0, 0.0 - real, real)))
    smaller = imaginary / (2 * larger + tiny(x))
    on_the_right = larger * (1 + 0j) + smaller * 1j
    on_the_left = (smaller * (1 + 0j) + larger * 1j) * if_less(imaginary, 0.0, -1.0, 1.0)
    return if_less(real, 0.0, on_the_left, on_the_right)


@kernel
def _geometric_mean(old: Any, new: Any) -> Any:
    """As `physics.geometric_mean`."""
    power = dot(old, old)
    magnitude = sqrt(power)
    direction = old * if_less(power, tiny(old), 0.0, 1 / magnitude)
    return direction * sqrt(magnitude) * _principal_root(conj(direction) * new)


@entry
def keep_window(grid: Grid, canvas: HostArray, corner: int, kept: Any) -> None:
    """Copy a window, before its frame overwrites it."""
    z = window(canvas, corner, canvas.shape[2], grid.width)
    for r in range(grid.height):
        for strip in range(grid.n_strips):
            kept[strip * grid.rows + r] = z[r, strip]


@kernel
def _step_probe(grid: Grid, probe: Probe, sums: Sums, probe_alpha: float) -> None:
    """Move to the mean of the probe and rPIE's proposal, and clear the one frame's `sums`."""
    n_packs, pull, power, scale = grid.n_strips * grid.rows, sums.descent, sums.curvature, 1.0
    if len(probe.spectrum):
        shift_probe(grid, sums.descent, probe.ones, probe.line, probe.scratch)
        pull, scale = probe.scratch, 1 / (grid.height * grid.width)
    peaks = zero(power)
    for p in range(n_packs):
        peaks = if_less(power[p], peaks, peaks, power[p])
    peak = largest(peaks)
    for p in range(n_packs):
        damped = power[p] + probe_alpha * (peak - power[p]) + tiny(power)
        old = probe.basis[p]
        probe.basis[p] = _geometric_mean(old, old + pull[p] * (scale / damped))
        sums.descent[p] = 0j
        power[p] = 0.0


@entry
def take_means(
    grid: Grid,
    canvas: HostArray,
    corner: int,
    kept: Any,
    probe: Probe,
    sums: Sums,
    probe_alpha: float,
) -> None:
    """Make the window and the probe the means of their old and proposed values."""
    z = window(canvas, corner, canvas.shape[2], grid.width)
    for r in range(grid.height):
        for strip in range(grid.n_strips):
            z[r, strip] = _geometric_mean(kept[strip * grid.rows + r], z[r, strip])
    _step_probe(grid, probe, sums, probe_alpha)


@kernel
def _end_of(levels: HostArray, level: int) -> int:
    return levels[level, 0] + levels[level, 1] * levels[level, 3]


@entry
def weigh_coherently(probe: Any, hierarchy: Hierarchy, waves: Any) -> None:
    """Make the paper's ``W_u`` for this probe, and coarsen the light and u by it.

    `waves` takes the probe's sums over the bins of each grid.
    """
    levels, coherence = hierarchy.levels, hierarchy.coherence
    no_weights = view(coherence, 0, 0, 0)
    for p in range(_end_of(levels, 0)):
        waves[p] = probe[p]
    restrict(levels, waves, no_weights)
    for p in range(_end_of(levels, len(levels) - 1)):
        coherence[p] = dot(waves[p], waves[p])
    # From the coarsest grid up, so that the next finer one still holds its intensity.
    for level in range(len(levels) - 1, 0, -1):
        restrict(levels[level - 1 : level + 1], coherence, no_weights)
        for p in range(levels[level, 0], _end_of(levels, level)):
            incoherent = 4 * coherence[p]
            ratio = dot(waves[p], waves[p]) / incoherent
            coherence[p] = if_less(incoherent, tiny(ratio), 1.0, ratio)
    restrict(levels, hierarchy.light, coherence)
    restrict(levels, hierarchy.regularization, coherence)
