"""What happens to frames as they are read: gaps are masked, then dark, centre, crop and binning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import HostArray, Shape
from ..scan.cropping import cut, in_bins
from ..scan.lazy import LazyFrames


def uses_negative_flags(sample: HostArray) -> bool:
    """Whether negative values mark gaps. Where they vary from frame to frame, they are noise."""
    if sample.dtype.kind in "bu":  # NumPy 2.1 crashes on comparing big-endian unsigned with -1
        return True
    with np.errstate(invalid="ignore"):
        others = (sample < 0) & (sample != -1) & (sample != -2) & np.isfinite(sample)
    is_flag = (sample == sample[0]).all(axis=0) & (len(sample) > 3)
    return not (others & ~is_flag).any()


def find_gaps(frames: HostArray, *, negative_flags: bool) -> HostArray | None:
    """Pixels stored as NaN, infinity, a negative flag or the dtype's maximum, or None."""
    kind = frames.dtype.kind
    if kind == "b":
        return None
    top = np.finfo(frames.dtype).max if kind == "f" else np.iinfo(frames.dtype).max
    if kind == "u" and frames.dtype.itemsize > 1:
        top -= 1  # -2, stored without a sign
    if frames.max() < top and (kind == "u" or frames.min() >= 0):
        return None
    gaps = ~(frames < top)
    if kind == "f":
        gaps |= np.isinf(frames)
    if negative_flags and kind != "u":
        gaps |= frames < 0
    return gaps if gaps.any() else None


@dataclass
class Preparation:
    """Called with stored frames and their indices; returns counts and which of them are valid."""

    start: Shape  # of the crop, once the beam is in the middle
    size: Shape
    binning: int
    shift_to_center: bool
    negative_flags: bool
    valid: Any  # a boolean image, LazyFrames that are positive where valid, or None
    dark: HostArray | None
    efficiency: HostArray | None
    cutoff: float | None = None  # the count from which a pixel has overflowed

    def __call__(self, frames: HostArray, indices: HostArray) -> tuple[HostArray, HostArray | None]:
        valid: Any = self.valid[indices] > 0 if isinstance(self.valid, LazyFrames) else self.valid
        if (gaps := find_gaps(frames, negative_flags=self.negative_flags)) is not None:
            valid = ~gaps if valid is None else valid & ~gaps
        if self.cutoff is not None and (overflowed := frames >= self.cutoff).any():
            valid = ~overflowed if valid is None else valid & ~overflowed
        if self.efficiency is not None:
            valid = (self.efficiency > 0) & (True if valid is None else valid)
        if valid is not None:
            frames = np.where(valid, frames, frames.dtype.type(0))
        if self.dark is not None:
            frames = np.maximum(frames - self.dark, 0)
        if self.efficiency is not None:
            frames = frames / np.where(self.efficiency > 0, self.efficiency, 1)
        if valid is None and self._leaves_detector(frames.shape[1:]):
            valid = np.ones(frames.shape[1:], bool)

        frames = self._frame(frames)
        valid = None if valid is None else self._frame(valid)
        if self.binning > 1:
            wide = np.result_type(frames.dtype, np.float32)
            frames = in_bins(frames, self.binning).sum(axis=(-3, -1), dtype=wide)
            valid = None if valid is None else in_bins(valid, self.binning).all(axis=(-3, -1))
        return frames, valid

    def origins(self, shape: Shape) -> HostArray:
        """Where each prepared pixel was stored, with the axes (row, column, in its bin, 2)."""
        bins = in_bins(self._frame(np.indices(shape, np.int32)), self.binning)
        return bins.transpose(1, 3, 2, 4, 0).reshape(bins.shape[1], bins.shape[3], -1, 2)

    def _leaves_detector(self, shape: tuple[int, ...]) -> bool:
        return min(self.start) < 0 or bool((np.add(self.start, self.size) > shape).any())

    def _frame(self, images: HostArray) -> HostArray:
        if self.shift_to_center:
            images = np.fft.fftshift(images, axes=(-2, -1))
        return cut(images, self.start, self.size)
