"""Between groups of frames: step the probe, and renew all that follows from it."""

from typing import Any, NamedTuple

from ...arrays import HostArray
from .cycle import Hierarchy, restrict, weigh
from .fields import view
from .grid import Grid
from .jit import entry, kernel
from .packs import if_less, largest, tiny, zero
from .shift import add_spectrum, shift_probe


class Sums(NamedTuple):
    """As `physics.probe_refinement.ProbeSums`. With shifts, the descent is a spectrum."""

    descent: Any
    curvature: Any


class Probe(NamedTuple):
    n_modes: int
    basis: Any  # the modes, then the variations
    spectrum: Any  # of the basis, over its number of pixels; empty on whole pixels
    scratch: Any  # like the basis
    line: Any
    ones: HostArray  # the ramps of no shift


@kernel
def add_planes(n_packs: int, source: Any, target: Any) -> None:
    for m in range(len(source)):
        for p in range(n_packs):
            target[m, p] += source[m, p]


@kernel
def _step(grid: Grid, probe: Probe, sums: Sums, length: float, damping: float) -> None:
    n_packs, (descent, curvature), pull = grid.n_strips * grid.rows, sums, sums.descent
    if len(probe.spectrum):
        shift_probe(grid, descent, probe.ones, probe.line, probe.scratch)
        pull, length = probe.scratch, length / (grid.height * grid.width)
    peak = zero(curvature)
    for p in range(n_packs):
        peak = if_less(curvature[p], peak, peak, curvature[p])
    floor = damping * largest(peak) + tiny(peak)
    for p in range(n_packs):
        factor = length / ((1 - damping) * curvature[p] + floor)
        for m in range(len(pull)):
            probe.basis[m, p] += pull[m, p] * factor
            descent[m, p] = 0j
        curvature[p] = 0.0


@entry
def renew_probe(
    grid: Grid,
    probe: Probe,
    sums: Sums,
    hierarchy: Hierarchy,
    length: float,
    damping: float,
    alpha: float,
) -> None:
    """Step by `length` and clear the `sums`, unless it is 0. Then make spectrum and pyramids."""
    n_packs, light = grid.n_strips * grid.rows, hierarchy.light
    if length:
        _step(grid, probe, sums, length, damping)
    if len(probe.spectrum):
        for m in range(len(probe.basis)):
            for p in range(n_packs):
                probe.scratch[m, p] = probe.basis[m, p] * (1 / (grid.height * grid.width))
                probe.spectrum[m, p] = 0j
        add_spectrum(grid, probe.scratch, probe.ones, probe.line, probe.spectrum)
    peak, no_weights = 0.0, view(light, 0, 0, 0)
    for strip in range(grid.n_strips):
        peak = max(peak, weigh(grid, view(probe.basis, 0, 0, probe.n_modes), strip, light))
    for p in range(n_packs):
        hierarchy.regularization[p] = alpha * (peak * hierarchy.area[p] - light[p])
    restrict(hierarchy.levels, light, no_weights)
    restrict(hierarchy.levels, hierarchy.regularization, no_weights)
