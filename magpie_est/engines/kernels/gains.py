"""Stage: a gain for each frame. `physics.gains` has the model."""

from typing import Any

from ...arrays import HostArray
from .jit import kernel
from .packs import tiny, total, zero
from .table import GAIN_CURVATURE, GAIN_PULL


@kernel
def apply(width: int, gain: float, signal: Any) -> None:
    for c in range(width):
        signal[c] *= gain


@kernel
def add_terms(width: int, signal: Any, model: Any, factor: Any, row: HostArray) -> None:
    pull = curvature = zero(signal)
    for c in range(width):
        pull += factor[c] * signal[c]
        curvature += signal[c] * (signal[c] / (model[c] + tiny(model)))
    row[GAIN_PULL] += total(pull)
    row[GAIN_CURVATURE] += total(curvature)
