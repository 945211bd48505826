"""Between NumPy's arrays and the kernels' fields. `kernels.grid` describes the layout."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import HostArray, Shape
from ..multigrid import max_levels
from ..physics.moments import slopes_along
from ..physics.propagation import Propagator
from ..physics.response import Response
from .kernels.fft import make_axis
from .kernels.fields import Field, count_lanes
from .kernels.grid import Grid
from .kernels.response import Taps

STAGGER = 2  # packs between strips, which would otherwise collide in the first-level cache


def _ceil(n: int, unit: int) -> int:
    return -(-n // unit)


class Layout:
    """For frames of one shape and precision."""

    def __init__(self, window: Shape, dtype: Any, *, far_field: bool) -> None:
        self.window, self.complex, self.real = window, np.dtype(dtype), np.finfo(dtype).dtype
        (height, width), lanes = window, count_lanes(dtype)
        self._axes = down, across = make_axis(height, dtype), make_axis(width, dtype)
        n_strips, n_bands = _ceil(width, lanes), _ceil(height, lanes)
        rows, columns = n_bands * lanes + STAGGER, n_strips * lanes
        self.grid = Grid(
            height, width, lanes, rows, columns, n_strips, n_bands, down.plan, across.plan
        )
        self.n_packs = n_strips * rows  # no fewer than the bands take

        levels, start = [], 0
        for level in range(max_levels(window) + 1):
            tall, strips = _ceil(height, 2**level), _ceil(width, lanes * 2**level)
            levels.append((start, tall + tall % 2 if level else rows, tall, strips))
            start += strips * levels[-1][1]
        self.levels, self.pyramid_packs = np.array(levels, np.int64), start

        self.places = np.zeros((2, max(window)), np.int64)
        for places, axis in zip(self.places, self._axes, strict=True):
            places[axis.frequencies] = np.arange(len(axis.frequencies))
        self.slopes = np.zeros(self.places.shape, self.real)
        for slopes, axis in zip(self.slopes, self._axes, strict=True):
            slopes[: len(axis.frequencies)] = slopes_along(len(axis.frequencies))[axis.frequencies]
        # The detector's pixels, as the comparison meets them.
        self._detector = np.arange(height * width).reshape(window)
        if far_field:
            self._detector = self._detector[np.ix_(down.frequencies, across.frequencies)]
        bands = np.split(self._detector, range(lanes, height, lanes))
        self.pixels = np.concatenate([band.T.ravel() for band in bands])

    def planes(self, count: int, *, real: bool = False) -> Field:
        return Field(count, self.n_packs if count else 0, self.real if real else self.complex)

    def pyramids(self, count: int, *, real: bool = True) -> Field:
        return Field(count, self.pyramid_packs if count else 0, self.real if real else self.complex)

    def lines(self, count: int, *, real: bool = False) -> Field:
        return Field(count, self.grid.columns, self.real if real else self.complex)

    def _lines_of(self, field: Field, start: int, count: int, length: int) -> HostArray:
        """A view with the axes (plane, line, pack, part, lane)."""
        values = field.values[:, start : start + count * length]
        return values.reshape(field.n_planes, count, length, *values.shape[2:])

    def _write(self, lines: HostArray, planes: HostArray) -> None:
        n_planes, count, _, n_parts, lanes = lines.shape
        height, width = planes.shape[-2:]
        padded = np.zeros((n_planes, height, count * lanes), planes.dtype)
        padded[..., :width] = planes
        packs = padded.reshape(n_planes, height, count, lanes).swapaxes(1, 2)
        for part, values in enumerate((packs.real, packs.imag) if n_parts == 2 else (packs,)):
            lines[:, :, :height, part] = values

    def _read(self, lines: HostArray, shape: Shape) -> HostArray:
        packs = lines[:, :, : shape[0], 0]
        if lines.shape[3] == 2:
            packs = packs + 1j * lines[:, :, : shape[0], 1]
        planes = packs.swapaxes(1, 2).reshape(len(lines), shape[0], -1)
        return np.array(planes[..., : shape[1]], order="C")

    def write_strips(self, field: Field, planes: HostArray, level: int = 0) -> None:
        start, rows, _, n_strips = self.levels[level]
        self._write(self._lines_of(field, start, n_strips, rows), planes)

    def read_strips(self, field: Field) -> HostArray:
        return self._read(self._lines_of(field, 0, self.grid.n_strips, self.grid.rows), self.window)

    def write_bands(self, field: Field, planes: HostArray) -> None:
        lines = self._lines_of(field, 0, self.grid.n_bands, self.grid.columns)
        self._write(lines, planes.swapaxes(-2, -1))

    def read_bands(self, field: Field) -> HostArray:
        lines = self._lines_of(field, 0, self.grid.n_bands, self.grid.columns)
        return self._read(lines, self.window[::-1]).swapaxes(-2, -1)

    def write_detector(self, field: Field, frame: HostArray) -> None:
        self.write_bands(field, frame.ravel()[self._detector])

    def read_detector(self, field: Field) -> HostArray:
        frames = np.empty((field.n_planes, self._detector.size))
        frames[:, self._detector] = self.read_bands(field)
        return frames.reshape(-1, *self.window)

    def taps(self, response: Response | None) -> Taps:
        """The response's matrices and their transposes, between the places of transformed lines."""
        if response is None:
            return Taps(np.zeros((2, 0, 2, 0, 0), np.int64), np.zeros((2, 0, 2, 0, 0), self.real))
        size = max(self.window)
        dense = np.zeros((2, len(response[0]), 2, size, size))
        orders = self._detector[:, 0] // self.window[1], self._detector[0] % self.window[1]
        for axis, (matrices, order) in enumerate(zip(response, orders, strict=True)):
            dense[0, :, axis, : len(order), : len(order)] = matrices[:, order[:, None], order]
        dense[1] = dense[0].swapaxes(-2, -1)
        sources = np.argsort(dense == 0, axis=-1, kind="stable")[..., : (dense != 0).sum(-1).max()]
        weights = np.take_along_axis(dense, sources, -1)
        return Taps(np.ascontiguousarray(sources * (weights != 0)), weights.astype(self.real, "C"))

    def filters(self, propagators: Sequence[Propagator | None]) -> HostArray:
        """(slice, axis, place), with the normalisation of a transform there and back."""
        table = np.zeros((len(propagators), *self.places.shape), self.complex)
        for row, propagator in zip(table, propagators, strict=True):
            for out, factors, axis in zip(row, propagator or (), self._axes, strict=False):
                out[: len(factors)] = factors[axis.frequencies] / len(factors)
        return table
