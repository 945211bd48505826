"""Smooth functions over the whole object, from what is known at each frame."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from ..arrays import HostArray
from ..scan.canvas import Canvas

STIFFNESS = 1e-2


class _Axis:
    """Cubic B-splines on evenly spaced knots that cover `start` to `stop`."""

    def __init__(self, start: float, stop: float, spacing: float) -> None:
        count = max(int(np.ceil((stop - start) / spacing - 1e-9)), 1)
        self.spacing, self.size = (stop - start) / count, count + 3
        self._knots = start + self.spacing * np.arange(-3, count + 4)

    def values(self, x: HostArray) -> sparse.csr_array:
        return BSpline.design_matrix(np.asarray(x, float), self._knots, 3, extrapolate=True)

    def differences(self, order: int) -> sparse.csr_array:
        return sparse.csr_array(np.diff(np.eye(self.size), order, axis=0) / self.spacing)


def _products(rows: sparse.csr_array, columns: sparse.csr_array) -> sparse.csr_array:
    """Each frame's row of the tensor-product basis. Four splines meet at a point of an axis."""
    count, width = rows.shape[0], columns.shape[1]
    values = rows.data.reshape(-1, 4, 1) * columns.data.reshape(-1, 1, 4)
    places = rows.indices.reshape(-1, 4, 1) * width + columns.indices.reshape(-1, 1, 4)
    starts = 16 * np.arange(count + 1, dtype=np.int32)
    arrays = values.ravel(), places.ravel().astype(np.int32), starts
    return sparse.csr_array(arrays, shape=(count, rows.shape[1] * width))


class Splines:
    """On `whole`, for frames at `centres` that count by their `weights`.

    The knots are at most `spacing` pixels apart, which is a number or one for each axis.
    An integral keeps half of a wave that is ``2 pi blur`` knots long.
    """

    def __init__(
        self,
        centres: HostArray,
        weights: HostArray,
        whole: Canvas,
        spacing: float | HostArray,
        blur: float = 0.0,
    ) -> None:
        ranges = zip(whole.origin, whole.shape, np.broadcast_to(spacing, 2), strict=True)
        self._axes = y, x = [_Axis(start, start + size, step) for start, size, step in ranges]
        self._weights = weights

        def basis(down: float, across: float) -> sparse.csr_array:
            return _products(y.values(centres[:, 0] + down), x.values(centres[:, 1] + across))

        self._values = basis(0, 0)
        # A difference keeps room for both of its terms, and its copy does not.
        self._slopes = [(basis(*half) - basis(*-half)).copy() for half in np.eye(2) / 2]
        self._blur = blur

    @cached_property
    def _solve(self) -> Callable[[HostArray], HostArray]:
        """Solves the normal equations of `integral`."""
        (y, x), weights, blur = self._axes, self._weights, self._blur
        first, second = (s.T @ sparse.diags_array(weights) @ s for s in self._slopes)
        normal = first + second
        # Stiffness carries the phase smoothly across holes and beyond the scan's edge.
        per_knot = float(np.quantile(self._values.T @ weights, 0.75))
        for order, strength in ((2, STIFFNESS + per_knot * blur**2), (1, STIFFNESS**2)):
            down, across = (d.T @ d for d in (y.differences(order), x.differences(order)))
            normal = normal + strength * sparse.kronsum(across, down)
        normal = normal + 1e-9 * normal.diagonal().max() * sparse.eye_array(y.size * x.size)
        symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return splu(sparse.csc_array(normal), "MMD_AT_PLUS_A", **symmetric).solve

    def integral(self, slopes: HostArray) -> HostArray:
        """The coefficients of the function that best has these slopes at the frames."""
        down, across = self._slopes
        weighted = self._weights[:, None] * slopes
        return self._solve(down.T @ weighted[:, 0] + across.T @ weighted[:, 1])

    def average(self, values: HostArray) -> HostArray:
        """Those of a function that follows these values, and fades where there is no frame."""
        seen = self._values.T @ self._weights
        return self._values.T @ (self._weights * values) / (seen + STIFFNESS * seen.max())

    def at_frames(self, coefficients: HostArray) -> HostArray:
        return self._values @ coefficients

    def slopes_at_frames(self, coefficients: HostArray) -> HostArray:
        return np.stack([slope @ coefficients for slope in self._slopes], axis=1)

    def on(self, part: Canvas, coefficients: HostArray) -> HostArray:
        y, x = self._axes
        rows, columns = (a + np.arange(n) for a, n in zip(part.origin, part.shape, strict=True))
        half = (x.values(columns) @ coefficients.reshape(y.size, x.size).T).T.astype(np.float32)
        return y.values(rows).astype(np.float32) @ half
