"""What a `Geometry` says of the detector and the beam, checked and made plain."""

import math
from typing import Any

import numpy as np

from ..arrays import HostArray

Table = tuple[tuple[float, ...], ...]
WIDEST_KERNEL = 31
MOST_LINES = 64


def _finite(name: str, value: Any, what: str) -> HostArray:
    try:
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        values = np.array(math.nan)
    if not (values.size and np.isfinite(values).all()):
        raise ValueError(f"{name} must be {what}, in finite numbers; got {value!r}.")
    return values


def _plain(values: HostArray) -> Table:
    return tuple(map(tuple, values.tolist()))


def _from_mtf(rows: HostArray) -> HostArray:
    frequencies, transfer = rows.T
    if frequencies[0] < 0 or (np.diff(frequencies) <= 0).any() or not 0.25 <= frequencies[-1] <= 1:
        raise ValueError(
            "point_spread is an MTF, whose first column must rise to about 0.5 cycles per pixel; "
            f"it runs from {frequencies[0]:g} to {frequencies[-1]:g}."
        )
    if transfer[0] <= 0 or transfer.max() > 1.05 * transfer[0]:
        raise ValueError("point_spread is an MTF, which must be largest at its lowest frequency.")
    f = np.fft.fftfreq(WIDEST_KERNEL)
    kernel = np.fft.ifft2(np.interp(np.hypot(f[:, None], f), frequencies, transfer)).real
    kernel = np.fft.fftshift(kernel)
    kernel = np.where(kernel > 1e-4 * kernel.max(), (kernel + kernel[::-1]) / 2, 0)
    margin = int(np.argmax(kernel.any(axis=1) | kernel.any(axis=0)))
    return kernel[margin : WIDEST_KERNEL - margin, margin : WIDEST_KERNEL - margin]


def check_point_spread(value: Any) -> float | Table:
    """A width stays one. A kernel or an MTF becomes a kernel whose sum is 1."""
    what = "an rms width in detector pixels, a kernel with odd sides, or the two columns of an MTF"
    values = _finite("point_spread", value, what)
    if values.ndim == 0 and 0 <= values <= WIDEST_KERNEL / 4:
        return float(values)
    if values.ndim == 2 and values.shape[1] == 2:
        values = _from_mtf(values)
    if values.ndim != 2 or not all(n % 2 and n <= 2 * WIDEST_KERNEL + 1 for n in values.shape):
        got = f"{value!r}" if values.ndim == 0 else f"the shape {values.shape}"
        raise ValueError(f"point_spread must be {what}, and far smaller than a frame; got {got}.")
    if values.min() < 0 or not values.any():
        raise ValueError("point_spread is a kernel, whose values must be 0 or more, and not all 0.")
    return _plain(values if abs(values.sum() - 1) < 1e-9 else values / values.sum())


def binned_spread(spread: float | Table, binning: int) -> float | HostArray:
    """The same point spread, for pixels that each sum so many along a side."""
    if isinstance(spread, float):
        return spread / binning
    kernel = np.array(spread)
    for _ in range(2):
        places = (np.arange(len(kernel)) - len(kernel) // 2) / binning
        reach = math.ceil(places[-1])
        kernel = (np.maximum(1 - abs(np.arange(-reach, reach + 1)[:, None] - places), 0) @ kernel).T
    return kernel


def check_spectrum(value: Any, wavelength: float | None) -> Table:
    """Its lines, with shares whose sum is 1."""
    rows = _finite("spectrum", value, what := "rows of a wavelength in metres and its share")
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise ValueError(f"spectrum must be {what}; it has the shape {rows.shape}.")
    if rows[:, 1].min() < 0 or not rows[:, 1].any() or rows[:, 0].min() <= 0:
        raise ValueError("spectrum needs positive wavelengths, and shares of 0 or more, not all 0.")
    rows = rows[rows[:, 1] > 0]
    middle = wavelength or np.average(rows[:, 0], weights=rows[:, 1])
    if middle > 1e-3 or not (abs(np.log(rows[:, 0] / middle)) < math.log(3)).all():
        raise ValueError(
            f"spectrum runs from {rows[:, 0].min():g} to {rows[:, 0].max():g}, but must be in "
            f"metres and within a factor of 3 of the wavelength, {middle:g}. Check its columns."
        )
    if len(rows) > MOST_LINES:
        raise ValueError(f"spectrum has {len(rows)} lines. Sum them into at most {MOST_LINES}.")
    total = rows[:, 1].sum()
    return _plain(rows if abs(total - 1) < 1e-9 else rows / [1, total])


def check_pair(name: str, value: Any, limit: float, unit: str) -> tuple[float, float]:
    """One along the rows, or (rows, columns)."""
    values = _finite(name, value, what := f"one or two numbers in {unit}, each within {limit:.3g}")
    if values.size > 2 or (abs(values) > limit).any():
        raise ValueError(f"{name} must be {what} of 0; got {value!r}.")
    rows, columns = np.r_[values.ravel(), 0][:2].tolist()
    return rows, columns


def surface_axes(tilt: tuple[float, float]) -> HostArray:
    """The surface's row, its column and its normal, along the detector's row, column and axis."""
    normal = np.r_[np.tan(tilt), 1]
    row = np.array([1, 0, -normal[0]])
    axes = np.array([row, np.cross(normal, row), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
