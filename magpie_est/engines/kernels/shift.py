"""Stage: move the probe by a fraction of a pixel, and move what a frame says about it back."""

import math
from typing import Any

from ...arrays import HostArray
from .fft import transform
from .fields import view, window
from .grid import Grid, from_band, to_band, transform_strips
from .jit import kernel
from .packs import conj


@kernel
def fill_ramp(shift: float, size: int, places: HostArray, ramp: HostArray) -> None:
    """The spectral factors of a shift along one axis, each at its frequency's place."""
    angle = -2 * math.pi * shift / size
    step = complex(math.cos(angle), math.sin(angle))
    value = complex(math.cos(angle * (size // 2)), -math.sin(angle * (size // 2)))
    for frequency in range(-(size // 2), size - size // 2):
        ramp[places[frequency if frequency >= 0 else frequency + size]] = value
        value *= step


@kernel
def shift_probe(grid: Grid, spectrum: Any, ramps: HostArray, line: Any, probe: Any) -> None:
    """`probe` from its `spectrum`, which has been divided by the number of pixels."""
    down, across = window(ramps, 0, 0, grid.height), ramps[1]
    for m in range(len(probe)):
        for band in range(grid.n_bands):
            ramp, first = down[0, band], band * grid.columns
            for c in range(grid.width):
                line[c] = spectrum[m, first + c] * (ramp * across[c])
            transform(grid.across, line, False)
            from_band(grid, line, band, view(probe, m, 0, 1))
        transform_strips(grid, view(probe, m, 0, 1), False)


@kernel
def add_spectrum(grid: Grid, wave: Any, ramps: HostArray, line: Any, spectrum: Any) -> None:
    """Add to `spectrum` that of `wave`, with the shift undone. `wave` is used up."""
    down, across = window(ramps, 0, 0, grid.height), ramps[1]
    for m in range(len(wave)):
        transform_strips(grid, view(wave, m, 0, 1), True)
        for band in range(grid.n_bands):
            to_band(grid, view(wave, m, 0, 1), band, line)
            transform(grid.across, line, True)
            ramp, first = down[0, band], band * grid.columns
            for c in range(grid.width):
                spectrum[m, first + c] += line[c] * conj(ramp * across[c])
