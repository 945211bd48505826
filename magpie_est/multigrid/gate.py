"""The gate, which keeps a frame's coarse correction to the pixels that it lights best.

A coarse correction is constant over a bin, so it also moves pixels that the frame hardly lights
and that its neighbours determine. Frame k's gate at pixel r is ``s_k(r) / max_j s_j(r)``, where
s is the smoothed light.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import HostArray

SMOOTHING = 3.0  # pixels: enough to even out speckle
FLOOR = 1e-12  # of the peak: where no frame has light, all count alike


@lru_cache(8)
def _blur(size: int, dtype: Any) -> HostArray:
    """As a matrix, which is many times faster than the filter for a probe that changes."""
    return gaussian_filter1d(np.eye(size, dtype=dtype), SMOOTHING, axis=0)


def smoothed_spot(light: HostArray) -> HostArray:
    """s, with a peak of about 1."""
    down, across = (_blur(n, light.dtype) for n in light.shape)
    spot = down @ light @ across.T
    return np.ascontiguousarray(spot / (spot.max() or 1) + FLOOR, dtype=light.dtype)
