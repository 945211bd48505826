"""The object's pixel grid, and where windows fall on it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import HostArray, Shape

MAX_OBJECT_PIXELS = 2**28
# Positions converted from single-precision metres miss whole pixels by less than this.
WHOLE_PIXEL_TOLERANCE = 1e-3


class Placement(NamedTuple):
    """Windows as whole-pixel corners on a canvas, and the rest as shifts of the probe."""

    corners: HostArray
    shifts: HostArray | None  # None where every position is a whole pixel


def nearest_pixel(positions: HostArray) -> HostArray:
    """Round halves up: rounding to even would depend on the origin."""
    return np.floor(positions + 0.5)


@dataclass(frozen=True)
class Canvas:
    """A rectangle of object pixels whose pixel [0, 0] lies at `origin`."""

    origin: Shape
    shape: Shape

    @classmethod
    def around(cls, positions: HostArray, window: Shape) -> "Canvas":
        """The bounding box of the windows."""
        top, left = (int(x) for x in nearest_pixel(positions.min(axis=0)))
        bottom, right = (int(x) for x in nearest_pixel(positions.max(axis=0)))
        return cls((top, left), (bottom - top + window[0], right - left + window[1]))

    def intersection(self, other: "Canvas") -> "Canvas | None":
        start = np.maximum(self.origin, other.origin)
        size = (
            np.minimum(np.add(self.origin, self.shape), np.add(other.origin, other.shape)) - start
        )
        if (size <= 0).any():
            return None
        return Canvas((int(start[0]), int(start[1])), (int(size[0]), int(size[1])))

    def holds(self, part: "Canvas") -> bool:
        return self.intersection(part) == part

    def slices(self, part: "Canvas") -> tuple[slice, slice]:
        """The index of `part` in an array that covers this canvas."""
        top, left = part.origin[0] - self.origin[0], part.origin[1] - self.origin[1]
        return slice(top, top + part.shape[0]), slice(left, left + part.shape[1])

    def place(self, positions: HostArray, window: Shape) -> Placement:
        """Split positions into corners and shifts. No corner ever leaves the canvas.

        A refined position that has moved past the edge keeps the excess in its shift.
        """
        relative = positions - self.origin
        corners = np.clip(
            nearest_pixel(np.nan_to_num(relative)), 0, np.subtract(self.shape, window)
        )
        shifts = relative - corners
        whole = np.abs(shifts).max() < WHOLE_PIXEL_TOLERANCE
        return Placement(np.ascontiguousarray(corners, dtype=np.int64), None if whole else shifts)


def choose_canvas(positions: HostArray, window: Shape, object_shape: Any, limit: float) -> Canvas:
    """The canvas of a scan, refusing positions that are plainly not in pixels."""
    span = float(np.ptp(positions, axis=0).max())
    if 0 < span < 0.5:
        raise ValueError(
            f"positions span only {span:.3g} pixels, so they look like metres. "
            "Divide them by the object's pixel size."
        )
    canvas = needed = Canvas.around(positions, window)
    if object_shape is not None:
        size = np.asarray(object_shape)
        if size.shape != (2,) or size.dtype.kind not in "iu" or (size < 1).any():
            raise ValueError(f"object_shape must be two positive integers; got {object_shape!r}.")
        canvas = Canvas((0, 0), (int(size[0]), int(size[1])))
    if canvas.shape[0] * canvas.shape[1] > limit:
        raise ValueError(
            f"{'positions imply' if object_shape is None else 'object_shape gives'} an object of "
            f"{canvas.shape[0]} x {canvas.shape[1]} pixels, above max_object_pixels={limit}. Check "
            "that positions are in object pixels, or raise max_object_pixels."
        )
    if not canvas.holds(needed):
        raise ValueError(
            f"positions put windows outside object_shape={canvas.shape}: they cover "
            f"{needed.shape} pixels from {needed.origin}. Positions are top-left corners; "
            "enlarge object_shape, or leave it out."
        )
    return canvas


def raster_positions(grid: Shape, window: Shape, overlap_ratio: float = 0.5) -> HostArray:
    """Positions of a raster scan, row by row.

    Parameters
    ----------
    grid : (int, int)
        Rows and columns of the scan.
    window : (int, int)
        Shape of a frame.
    overlap_ratio : float, default 0.5
        The share of a window that its neighbour covers. Steps are rounded to whole pixels.

    Returns
    -------
    ndarray of shape (rows * columns, 2)
    """
    if not 0 <= overlap_ratio < 1:
        raise ValueError(f"overlap_ratio must be at least 0 and below 1; got {overlap_ratio!r}.")
    step = np.maximum(nearest_pixel(np.multiply(window, 1 - overlap_ratio)), 1)
    return np.indices(grid).reshape(2, -1).T * step


def typical_step(positions: HostArray) -> float:
    """The distance between neighbouring positions, in pixels; 0 if all are the same."""
    from scipy.spatial import KDTree

    distinct = np.unique(positions, axis=0)
    if len(distinct) < 2:
        return 0.0
    # The mean over several neighbours is fair to a scan that is denser along one axis.
    ranks = list(range(2, min(len(distinct), 5) + 1))
    some = distinct[:: len(distinct) // 1000 + 1]
    return float(np.median(KDTree(distinct).query(some, k=ranks)[0].mean(axis=1)))
