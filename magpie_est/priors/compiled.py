"""`flux.denoise` for NumPy images, in one pass down the image.

Each iteration follows one row behind the one before it. Only a few rows of the flux are then in
use at a time, and they stay in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import HostArray
from ..engines.kernels.fields import count_lanes, window
from ..engines.kernels.jit import announcing, entry, kernel
from ..engines.kernels.packs import dot, if_less, sqrt
from .flux import STEP, Shrinkage


class Rows(NamedTuple):
    """The rows that are in use. A ring holds row r of the image at r modulo its length."""

    down: HostArray  # a ring of the flux to the pixel below
    across: HostArray  # a ring of the flux to the right, after a column of zeros
    estimates: HostArray  # for each iteration, a ring of two rows of the image that it starts from
    n_strips: int  # packs in a row


@kernel
def _clear_flux(rows: Rows, row: int) -> None:
    width, slot = rows.down.shape[1], row % len(rows.down)
    down = window(rows.down, 0, width, width)
    across = window(rows.across, 1, width + 1, width)
    for strip in range(rows.n_strips):
        down[slot, strip] = 0j
        across[slot, strip] = 0j


@kernel
def _add_divergence(image: HostArray, rows: Rows, row: int, out: HostArray, out_row: int) -> None:
    """Write one row of the image plus the flux's divergence."""
    width, ring = image.shape[1], len(rows.down)
    slot, above = row % ring, (row + ring - 1) % ring
    given, target = window(image, 0, width, width), window(out, 0, width, width)
    down = window(rows.down, 0, width, width)
    from_left = window(rows.across, 0, width + 1, width)
    across = window(rows.across, 1, width + 1, width)
    for strip in range(rows.n_strips):
        vertical = down[slot, strip] - down[above, strip]
        horizontal = across[slot, strip] - from_left[slot, strip]
        target[out_row, strip] = given[row, strip] + vertical + horizontal


@kernel
def _step_flux(
    rows: Rows, row: int, here: int, below: int, step: float, shrinkage: Shrinkage
) -> None:
    """Step one row of the flux. `here` and `below` are the estimates of that row and the next."""
    width, slot = rows.down.shape[1], row % len(rows.down)
    estimate = window(rows.estimates, 0, width, width)
    down = window(rows.down, 0, width, width)
    # The last column has no neighbour to its right, so these three windows leave it out.
    left = window(rows.estimates, 0, width, width - 1)
    right = window(rows.estimates, 1, width, width - 1)
    across = window(rows.across, 1, width + 1, width - 1)
    for strip in range(rows.n_strips):
        vertical = down[slot, strip] + step * (estimate[below, strip] - estimate[here, strip])
        horizontal = across[slot, strip] + step * (right[here, strip] - left[here, strip])
        length = sqrt(dot(vertical, vertical) + dot(horizontal, horizontal))
        scale = shrinkage.factor * if_less(length, shrinkage.bound, 1.0, shrinkage.bound / length)
        down[slot, strip] = vertical * scale
        across[slot, strip] = horizontal * scale


@entry
def _denoise(
    image: HostArray, step: float, shrinkage: Shrinkage, rows: Rows, out: HostArray
) -> None:
    height, n_iter = len(image), len(rows.estimates) // 2
    for front in range(height + n_iter):
        if front < height:
            _clear_flux(rows, front)
        for iteration in range(n_iter):
            row = front - iteration
            newest, previous = 2 * iteration + row % 2, 2 * iteration + (row + 1) % 2
            if 0 <= row < height:
                _add_divergence(image, rows, row, rows.estimates, newest)
            if 0 < row <= height:
                below = newest if row < height else previous  # no flux leaves the last row
                _step_flux(rows, row - 1, previous, below, step, shrinkage)
        if front >= n_iter:
            _add_divergence(image, rows, front - n_iter, out, front - n_iter)


def denoise(image: HostArray, shrinkage: Shrinkage, n_iter: int) -> HostArray:
    """The complex image after `n_iter` steps from a flux of zero."""
    image = np.require(image, requirements=["C", "A", "W", "E"])
    width, ring = image.shape[1], n_iter + 2
    rows = Rows(
        down=np.zeros((ring, width), image.dtype),
        across=np.zeros((ring, width + 1), image.dtype),
        estimates=np.zeros((2 * n_iter, width), image.dtype),
        n_strips=-(-width // count_lanes(image.dtype)),
    )
    out = np.empty_like(image)
    with announcing():
        _denoise(image, STEP, shrinkage, rows, out)
    return out
