"""The two arrays from which each window's gate follows. `multigrid.gate` says what it is."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, HostArray, Shape
from ..multigrid.gate import FLOOR, smoothed_spot


class Gate(NamedTuple):
    """A window's gate is `spot` times its part of `inverse_best`."""

    spot: Array
    inverse_best: Array


def make_gate(light: HostArray, corners: HostArray, canvas_shape: Shape) -> Gate:
    """For windows at `corners`, some of which may be off this process's canvas."""
    from .kernels.fields import count_lanes  # loads Numba
    from .kernels.gate import stamp_maximum

    spot, best = smoothed_spot(light), np.full(canvas_shape, FLOOR, light.dtype)
    stamp_maximum(spot, np.ascontiguousarray(corners, np.int64), count_lanes(light.dtype), best)
    return Gate(spot, np.reciprocal(best, out=best))
