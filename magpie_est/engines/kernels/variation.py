"""Stage: a probe that varies from frame to frame. `physics.variation` has the model.

The basis holds the modes, then the variations. It may be a spectrum, since the stage is linear.
"""

from typing import Any

from ...arrays import HostArray
from .jit import kernel
from .packs import dot, total, zero
from .table import WEIGHT_PULLS


@kernel
def vary(n_packs: int, basis: Any, weights: HostArray, probe: Any) -> None:
    """This frame's own `probe`."""
    for m in range(len(probe)):
        for p in range(n_packs):
            value = basis[m, p]
            for j in range(0 if m else len(weights)):
                value += basis[len(probe) + j, p] * weights[j]
            probe[m, p] = value


@kernel
def share_out(
    n_packs: int, pull: Any, basis: Any, weights: HostArray, sums: Any, row: HostArray
) -> None:
    """Divide the `pull` on this frame's probe among the basis and the weights, and clear it."""
    for j in range(len(weights)):
        real = imag = zero(pull)
        for p in range(n_packs):
            sums[len(pull) + j, p] += pull[p] * weights[j].conjugate()
            real += dot(basis[len(pull) + j, p], pull[p])
            imag += dot(basis[len(pull) + j, p] * 1j, pull[p])
        row[WEIGHT_PULLS + 2 * j], row[WEIGHT_PULLS + 2 * j + 1] = total(real), total(imag)
    for m in range(len(pull)):
        for p in range(n_packs):
            sums[m, p] += pull[m, p]
            pull[m, p] = 0j
