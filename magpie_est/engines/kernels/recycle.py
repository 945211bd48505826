"""Stage: where a detector wave vanishes, give it the phase that it last had (section 3)."""

from typing import Any

from ...arrays import HostArray
from .fields import window
from .grid import Grid
from .jit import kernel
from .packs import if_less, sqrt, tiny


@kernel
def recycle(
    grid: Grid, phases: HostArray, pixels: HostArray, band: int, wave: Any, power: Any, row: Any
) -> None:
    """`phases` is (modes, pixels) in NumPy's order, and `pixels` indexes it in the bands' order."""
    used, least = min(grid.lanes, grid.height - band * grid.lanes), 2 * tiny(wave) ** 0.5
    packed = window(row, 0, 0, used)
    for m in range(len(wave)):
        for c in range(grid.width):
            first = band * grid.lanes * grid.width + c * used
            for lane in range(used):
                row[lane] = phases[m, pixels[first + lane]]
            phase = if_less(power[c], tiny(wave), packed[0, 0], wave[m, c] * (1 / sqrt(power[c])))
            wave[m, c] = if_less(power[c], tiny(wave), least * phase, wave[m, c])
            packed[0, 0] = phase
            for lane in range(used):
                phases[m, pixels[first + lane]] = row[lane]
