"""Cutting windows from the object, ``P_k``, and adding them back, ``P_k^T``."""

from functools import cached_property

import array_api_compat as compat
import array_api_extra as xpx
import numpy as np
from array_api_compat import device

from ..arrays import Array, HostArray, Shape, move, namespace, real_dtype, zeros


def has_scatter(x: Array) -> bool:
    """Whether the library of `x` can add at repeated indices, which the standard lacks."""
    libraries = compat.is_numpy_array, compat.is_cupy_array, compat.is_torch_array
    return compat.is_jax_array(x) or any(is_its(x) for is_its in libraries)


class Windows:
    """A batch of windows on a C-ordered canvas. No method loops over them."""

    def __init__(self, corners: Array, shape: Shape, canvas: Array) -> None:
        self.shape = shape
        self._xp, self._device = namespace(canvas), device(canvas)
        self._width = canvas.shape[1]
        self._corners = move(corners, canvas)

    def _range(self, start: int, stop: int) -> Array:
        return self._xp.arange(start, stop, dtype=self._corners.dtype, device=self._device)

    @cached_property
    def _flat_index(self) -> Array:
        rows = self._corners[:, :1] + self._range(0, self.shape[0])
        columns = self._corners[:, 1:] + self._range(0, self.shape[1])
        return self._xp.reshape((rows * self._width)[:, :, None] + columns[:, None, :], (-1,))

    @cached_property
    def _offsets(self) -> Array:
        return self._corners[:, 0] * self._width + self._corners[:, 1]

    def _every_window(self, tensor: Array) -> Array:
        """A view with a window at each offset. PyTorch indexes single pixels far more slowly."""
        count = tensor.numel() - (self.shape[0] - 1) * self._width - (self.shape[1] - 1)
        return tensor.as_strided((count, *self.shape), (1, self._width, 1))

    def gather(self, canvas: Array) -> Array:
        """The windows, of shape (B, h, w)."""
        xp = self._xp
        if compat.is_torch_array(canvas):
            return self._every_window(canvas)[self._offsets]
        if compat.is_jax_array(canvas):
            from jax import lax

            axes = lax.GatherDimensionNumbers((1, 2), (), (0, 1))
            return lax.gather(canvas, self._corners, axes, self.shape, mode="promise_in_bounds")
        return xp.reshape(xp.reshape(canvas, (-1,))[self._flat_index], (-1, *self.shape))

    def add(self, canvas: Array, patches: Array) -> Array:
        """Add `patches` at the windows, which may overlap. `canvas` may change in place."""
        xp = self._xp
        patches = xp.broadcast_to(patches, (self._corners.shape[0], *self.shape))
        if not has_scatter(canvas):
            return self._add_by_gathering(canvas, patches)
        if compat.is_jax_array(canvas):
            return self._scatter("scatter_add", canvas, patches)
        if compat.is_torch_array(canvas):
            # Along an inner axis PyTorch adds whole windows, and along the first single pixels.
            self._every_window(canvas)[None].index_add_(1, self._offsets, patches[None])
            return canvas
        flat, values = xp.reshape(canvas, (-1,)), xp.reshape(patches, (-1,))
        if compat.is_cupy_array(canvas) and flat.dtype.kind == "c":
            # CuPy's atomic add takes real numbers only.
            pairs = (xp.ascontiguousarray(x).view(real_dtype(x)) for x in (flat, values))
            target, source = (x.reshape(-1, 2) for x in pairs)
            xp.add.at(target, self._flat_index, source)
        else:
            xp.add.at(flat, self._flat_index, values)
        return xp.reshape(flat, canvas.shape)

    def clear(self, canvas: Array) -> Array:
        """Zero a scratch canvas that holds nothing outside the windows."""
        if not has_scatter(canvas):
            return self._xp.zeros_like(canvas)
        if compat.is_jax_array(canvas):
            return self._scatter(
                "scatter", canvas, zeros((len(self._corners), *self.shape), canvas)
            )
        if compat.is_torch_array(canvas):
            self._every_window(canvas)[self._offsets] = 0
        else:
            self._xp.reshape(canvas, (-1,))[self._flat_index] = 0
        return canvas

    def _scatter(self, name: str, canvas: Array, patches: Array) -> Array:
        """JAX's operation on whole windows."""
        from jax import lax

        axes = lax.ScatterDimensionNumbers((1, 2), (), (0, 1))
        return getattr(lax, name)(canvas, self._corners, patches, axes, mode="promise_in_bounds")

    def _add_by_gathering(self, canvas: Array, patches: Array) -> Array:
        """Within the standard alone: each pixel of the bounding box looks into each patch."""
        xp = self._xp
        first, last = xp.min(self._corners, axis=0), xp.max(self._corners, axis=0)
        box = tuple(slice(int(first[i]), int(last[i]) + self.shape[i]) for i in (0, 1))
        rows = (self._range(box[0].start, box[0].stop) - self._corners[:, :1])[:, :, None]
        columns = (self._range(box[1].start, box[1].stop) - self._corners[:, 1:])[:, None, :]
        inner_rows, inner_columns = rows % self.shape[0], columns % self.shape[1]
        values = patches[self._range(0, patches.shape[0])[:, None, None], inner_rows, inner_columns]
        inside = (rows == inner_rows) & (columns == inner_columns)
        return xpx.at(canvas)[box].add(xp.sum(xp.where(inside, values, 0.0), axis=0))


def coverage(shape: Shape, spot: HostArray, corners: HostArray) -> HostArray:
    """The sum of `spot` over all windows, on the host and with no temporary per window."""
    total = np.zeros(shape, spot.dtype)
    for row, column in corners.tolist():
        total[row : row + spot.shape[0], column : column + spot.shape[1]] += spot
    return total
