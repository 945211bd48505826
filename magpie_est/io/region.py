"""Choosing a rectangle of a raster."""

import math
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import HostArray
from .choice import keep
from .files import FileError
from .recording import Recording


def check_region(region: Any) -> None:
    """Raise an error unless this is None, or a slice of rows and one of columns."""

    def is_range(part: Any) -> bool:
        if not isinstance(part, slice) or part.step not in (None, 1):
            return False
        return all(isinstance(end, Integral | None) for end in (part.start, part.stop))

    is_pair = isinstance(region, tuple | list) and len(region) == 2
    if region is not None and not (is_pair and all(map(is_range, region))):
        raise ValueError(
            "scan_region must be a slice of rows and one of columns, without steps, such as "
            f"numpy.s_[10:50, 20:60]; got {region!r}."
        )


def _raster_places(recording: Recording, step: Any, flyback: int) -> HostArray:
    """The row and the column in the raster of each frame that has a position."""
    assert recording.positions is not None
    if step is not None:
        places = np.rint(recording.positions / step).astype(int)
        return places if recording.lattice is None else places - places.min(axis=0)
    if recording.grid is None:
        raise FileError("scan_region needs the raster's rows and columns. Pass scan_shape.")
    n_rows, n_columns = recording.grid
    n_frames = len(recording.positions)
    if math.prod(recording.frames.shape[:-2]) == n_rows * n_columns:
        stored = np.arange(n_frames) if recording.selection is None else recording.selection
        order: Any = "F" if recording.columns_first else "C"
        return np.column_stack(np.unravel_index(stored, recording.grid, order))
    if n_frames not in (n_rows * n_columns, n_rows * (n_columns - flyback)):
        raise FileError(
            f"its {n_frames} frames do not fill a raster of {n_rows} x {n_columns}, so "
            "scan_region cannot place them. Correct scan_shape, or choose by frames= instead."
        )
    return np.column_stack(np.divmod(np.arange(n_frames), n_frames // n_rows))


def keep_region(recording: Recording, region: Any, step: Any, flyback: int) -> None:
    """Leave the frames in this rectangle. `step` is the raster's, if it has made the positions."""
    places = _raster_places(recording, step, flyback)
    shape = places.max(axis=0) + 1
    rows, columns = (np.arange(size)[part] for size, part in zip(shape, region, strict=True))
    is_inside = np.isin(places[:, 0], rows) & np.isin(places[:, 1], columns)
    if not is_inside.any():
        raise FileError(
            f"scan_region chooses nothing of its raster of {shape[0]} x {shape[1]}. "
            "Rows and columns count from 0."
        )
    keep(recording, np.flatnonzero(is_inside))
