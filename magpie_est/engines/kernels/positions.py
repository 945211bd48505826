"""Stage: what a frame says about its own position. `physics.position_refinement` has the model."""

from typing import Any

from ...arrays import HostArray
from .fields import window
from .grid import Grid
from .jit import kernel
from .packs import dot, if_less, lane_numbers, total, zero
from .table import POSITION_CURVATURE, POSITION_PULL


@kernel
def add_terms(
    grid: Grid, canvas: HostArray, corner: int, descent: Any, light: Any, row: HostArray
) -> None:
    stride, width = canvas.shape[2], grid.width - 1
    z = window(canvas, corner, stride, width)
    left, right = (
        window(canvas, corner - 1, stride, width),
        window(canvas, corner + 1, stride, width),
    )
    for strip in range(grid.n_strips):
        pull_down = pull_across = curve_down = curve_across = zero(light)
        for r in range(1, grid.height - 1):
            down, across = z[r + 1, strip] - z[r - 1, strip], right[r, strip] - left[r, strip]
            g, w = descent[strip * grid.rows + r], light[strip * grid.rows + r]
            pull_down += dot(down, g)
            pull_across += dot(across, g)
            curve_down += w * dot(down, down)
            curve_across += w * dot(across, across)
        inner = if_less(lane_numbers(pull_down) + strip, 1, 0, 1)  # all but the first column
        row[POSITION_PULL] += 0.5 * total(inner * pull_down)
        row[POSITION_PULL + 1] += 0.5 * total(inner * pull_across)
        row[POSITION_CURVATURE] += 0.25 * total(inner * curve_down)
        row[POSITION_CURVATURE + 1] += 0.25 * total(inner * curve_across)
