"""Stage: carry a wave to the next slice or to the detector, and back.

A propagator acts on the two axes in turn. In the far field it is a Fourier transform. Otherwise
it filters the spectrum by `factors`, which include the transforms' normalisation.
"""

from typing import Any

from ...arrays import HostArray
from .fft import Plan, transform
from .fields import view
from .grid import Grid, from_band, to_band
from .jit import kernel


@kernel
def propagate(plan: Plan, lines: Any, factors: HostArray, far: bool, forward: bool) -> None:
    """Along one line of each mode."""
    for m in range(len(lines)):
        line = view(lines, m, 0, 1)
        transform(plan, line, forward or not far)
        if not far:
            for p in range(plan.size):
                line[p] *= factors[p] if forward else factors[p].conjugate()
            transform(plan, line, False)


@kernel
def propagate_across(grid: Grid, wave: Any, factors: HostArray, lines: Any, forward: bool) -> None:
    """The second half of a propagator between slices."""
    for band in range(grid.n_bands):
        to_band(grid, wave, band, lines)
        propagate(grid.across, lines, factors, False, forward)
        from_band(grid, lines, band, wave)
