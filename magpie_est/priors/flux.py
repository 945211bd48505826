"""Denoising under a penalty on the image's gradient, by proximal steps on the dual problem.

The dual variable is a flux between neighbouring pixels, and the denoised image is the given one
plus the flux's divergence. A step adds the denoised image's gradient to the flux, and shrinks it.
"""

from typing import NamedTuple

from ..arrays import Array, abs2, namespace

STEP = 3 / 16  # under the limit of 1/4, at which a chequerboard would never die away


class Shrinkage(NamedTuple):
    """What a penalty does to the flux: cut its length to `bound`, and multiply it by `factor`."""

    bound: float
    factor: float


def denoise(image: Array, shrinkage: Shrinkage, n_iter: int) -> Array:
    """The complex image after `n_iter` steps from a flux of zero, in any array namespace."""
    xp = namespace(image)
    down, across = xp.zeros_like(image), xp.zeros_like(image)
    estimate = image
    for _ in range(n_iter):
        below = xp.concat([estimate[1:, :], estimate[-1:, :]], axis=0)
        right = xp.concat([estimate[:, 1:], estimate[:, -1:]], axis=1)
        down = down + STEP * (below - estimate)
        across = across + STEP * (right - estimate)
        excess = xp.sqrt(abs2(down) + abs2(across)) / shrinkage.bound
        scale = shrinkage.factor / xp.where(excess < 1, 1.0, excess)
        down, across = down * scale, across * scale
        # The flux is zero in the last row and column, so nothing rolls around the edge.
        estimate = image + (down - xp.roll(down, 1, axis=0)) + (across - xp.roll(across, 1, axis=1))
    return estimate
