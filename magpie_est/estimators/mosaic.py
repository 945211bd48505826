"""How `partial_fit` works on a large object without touching all of it, or copying it to grow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from ..arrays import HostArray, Shape
from ..scan.canvas import Canvas


def _box(corner: HostArray, size: HostArray | Shape) -> tuple[slice, ...]:
    return slice(None), *map(slice, corner, corner + size)


class Mosaic:
    """The patches of an object that some windows cover, packed onto a small canvas."""

    def __init__(self, canvas: Canvas, positions: HostArray, window: Shape) -> None:
        self._corners, self._window = canvas.place(positions, window).corners, window
        pairs = KDTree(self._corners / window).query_pairs(1, p=np.inf, output_type="ndarray")
        links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(positions),) * 2)
        count, patch = csgraph.connected_components(links, directed=False)
        low, high = np.full((count, 2), max(canvas.shape)), np.zeros((count, 2), int)
        np.minimum.at(low, patch, self._corners)
        np.maximum.at(high, patch, self._corners + window)
        margin = -(-np.array(window) // 8)  # the object slides when its probe is centred again
        self._sources = np.maximum(low - margin, 0)
        self._sizes = np.minimum(high + margin, canvas.shape) - self._sources
        self._targets = _on_shelves(self._sizes)
        self._moves = (self._targets - self._sources)[patch]
        height, width = (self._targets + self._sizes).max(axis=0).tolist()
        self.canvas, self.positions = (
            Canvas(canvas.origin, (height, width)),
            positions + self._moves,
        )

    def gather(self, slices: HostArray) -> HostArray:
        packed = np.ones((len(slices), *self.canvas.shape), slices.dtype)
        for source, target, size in zip(self._sources, self._targets, self._sizes, strict=True):
            packed[_box(target, size)] = slices[_box(source, size)]
        return packed

    def scatter(self, packed: HostArray, slices: HostArray) -> None:
        """Window by window, since one patch's rectangle may hold a part of another."""
        for corner, move in zip(self._corners, self._moves, strict=True):
            slices[_box(corner, self._window)] = packed[_box(corner + move, self._window)]


def _on_shelves(sizes: HostArray) -> HostArray:
    """A corner for each rectangle, in rows from the tallest down."""
    width = max(sizes[:, 1].max(), math.isqrt(sizes.prod(axis=1).sum()))
    corners, top, left, bottom = np.zeros_like(sizes), 0, 0, 0
    for index in np.argsort(-sizes[:, 0], kind="stable"):
        if left + sizes[index, 1] > width:
            top, left = bottom, 0
        corners[index] = top, left
        left, bottom = left + sizes[index, 1], max(bottom, top + sizes[index, 0])
    return corners


@dataclass
class Room:
    """Memory with space around an object, so that it seldom has to move as it grows."""

    memory: HostArray | None = None
    canvas: Canvas | None = None

    def grown(self, slices: HostArray, old: Canvas, new: Canvas) -> HostArray:
        """The object on a larger canvas, with its edge repeated, and safe to change in place."""
        is_here = self.memory is not None and slices.base is self.memory
        if not (is_here and self.canvas and self.canvas.holds(new)):
            before = np.subtract(old.origin, new.origin)
            after = np.subtract(new.shape, old.shape) - before
            spare = (np.array([before, after]) > 0) * np.array(new.shape) // 2
            if self.canvas is not None:  # a spiral grows on each side in turn
                ahead = np.subtract(new.origin, self.canvas.origin)
                had = [ahead, np.subtract(self.canvas.shape, new.shape) - ahead]
                spare = np.maximum(spare, np.minimum(had, new.shape))
            (top, left), (height, width) = (
                (new.origin - spare[0]).tolist(),
                (new.shape + spare.sum(axis=0)).tolist(),
            )
            self.canvas = Canvas((top, left), (height, width))
            self.memory = np.empty((len(slices), height, width), slices.dtype)
            self.memory[:, *self.canvas.slices(old)] = slices
        assert self.memory is not None and self.canvas is not None
        view, (rows, columns) = self.memory[:, *self.canvas.slices(new)], new.slices(old)
        view[:, rows, : columns.start] = view[:, rows, columns.start, None]
        view[:, rows, columns.stop :] = view[:, rows, columns.stop - 1, None]
        view[:, : rows.start], view[:, rows.stop :] = (
            view[:, None, rows.start],
            view[:, None, rows.stop - 1],
        )
        return view
