"""Stage: an incoherent background. `physics.background` has the model."""

from typing import Any

from .jit import kernel
from .packs import tiny


@kernel
def add(width: int, background: Any, signal: Any, model: Any) -> None:
    for c in range(width):
        model[c] = signal[c] + background[c]


@kernel
def add_terms(width: int, model: Any, factor: Any, sums: Any) -> None:
    for c in range(width):
        sums[0, c] += factor[c]
        sums[1, c] += 1 / (model[c] + tiny(model))
