"""From the arguments of `fit` to a scan, a first state and a thread count."""

import math
import warnings
from functools import wraps
from typing import Any, cast

import joblib
import numpy as np
from joblib.parallel import get_active_backend

from ..arrays import Array, Function, copy, namespace
from ..multigrid import max_levels
from ..scan import DataWarning, Scan
from ..scan.canvas import raster_positions
from ..scan.checks import check_frames


def taking_x(method: Function) -> Function:
    """`method`, which may also be called as scikit-learn's tools call it.

    They name `data` X. A `Pipeline` also passes an empty y in the place of a probe given by name.
    """

    @wraps(method)
    def renamed(self: Any, /, *arguments: Any, **named: Any) -> Any:
        if "X" in named:
            arguments = (named.pop("X"), *arguments)
        if "probe" in named and len(arguments) == 2 and arguments[1] is None:
            arguments = arguments[:1]
        return method(self, *arguments, **named)

    return cast(Function, renamed)


def as_scan(data: Any, probe: Any, positions: Any, overlap_ratio: float | None) -> Scan:
    """`data` as a `Scan`. Frames without positions are taken for a raster."""
    if isinstance(data, Scan):
        if positions is not None:
            raise ValueError("data is a Scan, which has positions. Use scan.with_positions(...).")
        return data if probe is None else data.with_probe(probe)
    if positions is not None:
        return Scan(data, positions, probe=probe)
    n_frames, height, width = check_frames(data).shape
    grid = frame_axes(data)
    if len(grid) == 1:
        grid = (math.isqrt(n_frames),) * 2
    if grid[0] * grid[1] != n_frames:
        raise ValueError(
            f"data has {n_frames} frames, which make no square raster. Pass positions=, or give "
            "data the shape (ny, nx, h, w)."
        )
    ratio = 0.5 if overlap_ratio is None else overlap_ratio
    scan = Scan(data, raster_positions((grid[0], grid[1]), (height, width), ratio), probe=probe)
    if overlap_ratio is None:
        message = "Assuming a raster with overlap_ratio=0.5. Set overlap_ratio, or pass positions."
        warnings.warn(message, DataWarning, stacklevel=3)
    return scan


def frame_axes(data: Any) -> tuple[int, ...]:
    """(N,) or (ny, nx)."""
    return tuple(data.shape if hasattr(data, "shape") else np.shape(data))[:-2]


def as_modes(probe: Array) -> Array:
    """A private copy of shape (modes, h, w)."""
    return namespace(probe).reshape(copy(probe), (-1, *probe.shape[-2:]))


def draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng(random_state).integers(2**31 - 1))


def count_levels(levels: int | None, window: tuple[int, ...]) -> int:
    return max_levels(window) if levels is None else min(int(levels), max_levels(window))


def count_threads(n_jobs: int | None) -> int:
    """`n_jobs` as a number; 1 inside a parallel search, whose workers fill the cores already."""
    if n_jobs is None or get_active_backend()[0].nesting_level:
        return 1
    return int(n_jobs) if n_jobs > 0 else max(1, joblib.cpu_count() + 1 + int(n_jobs))
