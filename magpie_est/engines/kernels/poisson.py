"""Stage: Poisson's likelihood in place of the amplitudes'. `physics.poisson` has the model."""

from typing import Any

from .jit import kernel
from .packs import if_less

MAX_WEIGHT = 4.0


@kernel
def reweigh(width: int, factor: Any) -> None:
    for c in range(width):
        weight = 1 + 0.5 * factor[c]
        factor[c] *= if_less(weight, MAX_WEIGHT, weight, MAX_WEIGHT)
