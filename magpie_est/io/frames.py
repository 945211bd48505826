"""From a recording's stored frames to prepared ones, in memory or on demand."""

import math
import warnings
from typing import Any

import numpy as np

from ..arrays import HostArray, Shape
from ..scan import DataWarning
from ..scan.lazy import LazyFrames
from ..scan.statistics import PIXELS_PER_READ, locate_dc
from .files import FileError, check_fits_in_memory, n_bytes, physical_memory
from .prepare import Preparation, find_gaps, uses_negative_flags
from .recording import Recording

MAX_FRAME_PIXELS = 2**25
SAMPLE_FRAMES, SAMPLE_PIXELS = 16, 2**24
AUTO_LAZY_BYTES = 2**30
MAX_PADDING = 8


def count_frames(recording: Recording) -> int:
    """How many frames the recording has, having checked that they are frames."""
    shape, dtype = tuple(recording.frames.shape), np.dtype(recording.frames.dtype)
    if len(shape) < 3 or 0 in shape or sum(n > 1 for n in shape[:-2]) > 2:
        raise FileError(
            f"its frames must have shape (N, h, w) or (ny, nx, h, w); they have {shape}."
        )
    if dtype.kind not in "biuf":
        raise FileError(f"its frames must be real intensities; they are {dtype}.")
    if shape[-2] * shape[-1] > MAX_FRAME_PIXELS:
        raise FileError(
            f"its frames have {shape[-2:]} pixels, more than any detector. Check the file."
        )
    return math.prod(shape[:-2]) if recording.selection is None else len(recording.selection)


def written_frames(recording: Recording) -> HostArray | None:
    """Which stored frames were ever written, in the formats that read the others as zeros."""
    if (written := getattr(recording.frames, "written", None)) is None:
        return None
    written, stored = np.array(written).ravel(), LazyFrames.of(recording.frames)
    # Storage is set aside in chunks or all at once, so an end of zeros is unwritten too.
    end = low = len(written) - int(written[::-1].argmax())
    if not stored[end - 1].any():
        low, high = 0, end - 1
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if stored[middle].any() else (low, middle)
        if stored[np.linspace(low, end - 1, SAMPLE_FRAMES).astype(int)].any():
            low = end
    if low and (end - low > 1 or end < len(written)):
        written[low:] = False
    return written


def whole_numbers(name: str, value: Any) -> Shape:
    pair = np.ravel(value).tolist() * (2 if np.size(value) == 1 else 1)
    if len(pair) != 2 or not all(isinstance(n, int) and n >= 1 for n in pair):
        raise FileError(f"{name} must be a positive whole number; got {value!r}.")
    return pair[0], pair[1]


def _image(name: str, image: Any, shape: Shape) -> Any:
    if image is not None and (image.shape[-2:] != shape or math.prod(image.shape[:-2]) != 1):
        raise FileError(
            f"{name} must have the stored frames' shape, {shape}; it has {image.shape}."
        )
    return None if image is None else np.asarray(image).reshape(shape)


def _mask(recording: Recording) -> Any:
    valid, shape = recording.valid, tuple(recording.frames.shape)
    if valid is not None and math.prod(valid.shape[:-2]) > 1:
        if tuple(valid.shape[-2:]) != shape[-2:] or math.prod(valid.shape) != math.prod(shape):
            raise FileError(
                f"the mask has shape {valid.shape}, which does not fit frames of {shape}."
            )
        return LazyFrames.of(valid)
    if valid is not None and not isinstance(valid, np.ndarray):
        valid = LazyFrames.of(valid)[0]
    return None if valid is None else _image("the mask", valid, shape[-2:]) > 0


def _beam(mean_frame: HostArray) -> HostArray:
    if not mean_frame.any():
        raise FileError("center='auto' finds no counts. Give the beam's (row, column).")
    # The square root tames hot pixels; the median takes off a flat background.
    weight = np.sqrt(np.maximum(mean_frame - np.median(mean_frame), 0))
    weight = np.where(weight > 0.05 * np.percentile(weight, 99.9), weight, 0) + 1e-30
    return np.array(
        [np.average(np.arange(len(p)), weights=p) for p in (weight.sum(1), weight.sum(0))]
    )


def _confirmed_center(recording: Recording, mean_frame: HostArray) -> tuple[float, float] | None:
    """A header's beam, unless the counts lie nearer the middle. Headers are often out of date."""
    nominal = recording.nominal_center
    if nominal is None or not mean_frame.any():
        return nominal
    beam, middle = _beam(mean_frame), np.array(mean_frame.shape) // 2
    return nominal if math.dist(beam, nominal) < math.dist(beam, middle) else None


def plan_preparation(
    recording: Recording, *, crop: Any, binning: int, center: Any, near_field: bool
) -> tuple[Preparation, str]:
    """How to prepare the frames, and where the beam then is, judged from a sample of them."""
    stored = LazyFrames.of(recording.frames)
    shape: Any = stored.frame_shape
    count = min(len(stored), SAMPLE_FRAMES, max(1, SAMPLE_PIXELS // math.prod(shape)))
    there = np.arange(len(stored)) if recording.selection is None else recording.selection
    picks = np.unique(there[np.linspace(0, len(there) - 1, count).astype(int)])
    sample = stored[picks]
    dark = _image("dark", recording.dark, shape)
    efficiency = _image("flat_field", recording.efficiency, shape)
    plan = Preparation(
        start=(0, 0),
        size=shape,
        binning=1,
        shift_to_center=False,
        negative_flags=uses_negative_flags(sample),
        valid=_mask(recording),
        dark=None
        if dark is None
        else np.nan_to_num(dark).astype(np.result_type(stored.dtype, np.float32)),
        efficiency=None if efficiency is None else efficiency.astype(np.float32),
        cutoff=recording.cutoff,
    )
    counts, valid = plan(sample, picks)
    counts = np.maximum(counts, 0).astype(float) * (1.0 if valid is None else valid)
    stuck = (counts == counts[0]).all(axis=0) & (counts[0] > 0)
    if len(counts) > 3 and stuck.sum() < 0.5 * np.count_nonzero(counts[0]):
        counts[:, stuck] = 0
    # Each frame counts alike, so that one with absurd counts cannot decide.
    mean = (counts / np.maximum(counts.sum(axis=(1, 2), keepdims=True), 1e-300)).mean(axis=0)
    dc = "center" if near_field else recording.dc
    if dc == "auto":
        try:
            dc = locate_dc(mean)
        except ValueError as error:
            if center is None:
                raise FileError(str(error)) from None
            dc = "center"
    center = recording.center if center is None else center
    if center is None and crop is not None and dc == "center":
        center = _confirmed_center(recording, mean)
    if crop is None and binning == 1 and center is None:
        return plan, dc

    plan.binning = whole_numbers("binning", binning)[0]
    size = np.array(shape if crop is None else whole_numbers("crop", crop))
    if (size > MAX_PADDING * np.array(shape)).any() or (size < plan.binning).any():
        raise FileError(
            f"crop must be between binning and {MAX_PADDING} times the frames' shape, "
            f"{shape}; got {crop}."
        )
    size -= size % plan.binning
    plan.shift_to_center = dc == "corner"
    beam = np.array(shape) // 2
    if isinstance(center, str) and center == "auto":
        beam = _beam(np.fft.fftshift(mean) if plan.shift_to_center else mean)
    elif center is not None:
        if np.shape(center) != (2,) or not all(
            0 <= c < n for c, n in zip(center, shape, strict=True)
        ):
            raise FileError(
                f"center must be 'auto' or a (row, column) within {shape}; got {center!r}."
            )
        beam = (np.array(center) + plan.shift_to_center * beam) % shape
    # In the far field the beam must land in the middle of the middle bin.
    before = (
        size // 2
        if near_field
        else size // plan.binning // 2 * plan.binning + (plan.binning - 1) // 2
    )
    top, left = (np.floor(beam + 0.5) - before).astype(int).tolist()
    plan.start, plan.size = (top, left), (int(size[0]), int(size[1]))
    return plan, "center"


def _report_gaps(gaps: HostArray, where: str) -> None:
    if count := int(gaps.sum()):
        message = (
            f"Masked {count} detector pixel(s) stored as NaN, -1, -2 or the maximum in {where}."
        )
        warnings.warn(message, DataWarning, stacklevel=4)


def _report_overflows(overflows: HostArray, cutoff: float | None) -> None:
    if count := int(overflows.sum()):
        message = (
            f"Masked {count} detector pixel(s) wherever they reach the header's cutoff of "
            f"{cutoff:.0f} counts."
        )
        warnings.warn(message, DataWarning, stacklevel=4)


def prepared_frames(recording: Recording, plan: Preparation, lazy: bool | str) -> tuple[Any, Any]:
    """The frames and their mask. Lazy frames mask their own gaps as they are read."""
    frames, stored = LazyFrames.of(recording.frames, plan), LazyFrames.of(recording.frames)
    if recording.selection is not None:
        frames = frames.select(recording.selection)
    size = n_bytes(frames.shape, frames.dtype)
    if lazy == "auto":
        lazy = size + n_bytes(frames.shape, np.float32) > min(
            AUTO_LAZY_BYTES, physical_memory() // 4
        )
    gaps, overflows = np.zeros((2, *stored.frame_shape), bool)

    def read(rows: HostArray) -> tuple[HostArray, HostArray | None]:
        indices = frames.stored_indices(rows)
        raw = stored[indices]
        if (found := find_gaps(raw, negative_flags=plan.negative_flags)) is not None:
            np.logical_or(gaps, found.any(axis=0), out=gaps)
        if plan.cutoff is not None:
            np.logical_or(overflows, raw.max(axis=0) >= plan.cutoff, out=overflows)
        return plan(raw, indices)

    if lazy:
        _, valid = read(np.arange(1))
        _report_gaps(gaps, "the first frame, and will mask any in the others")
        _report_overflows(overflows, plan.cutoff)
        return frames, valid if valid is not None and valid.ndim == 2 else None

    check_fits_in_memory("the scan", size, "Pass lazy=True, or crop or bin the frames.")
    counts, valid = np.empty(frames.shape, frames.dtype.newbyteorder("=")), None
    step = stored.frames_per_read(16 * PIXELS_PER_READ)
    for start in range(0, len(frames), step):
        rows = np.arange(start, min(start + step, len(frames)))
        counts[rows], mask = read(rows)
        mask = np.broadcast_to(True if mask is None else mask, (len(rows), *frames.frame_shape))
        if valid is None:
            valid = mask[0].copy()
        if valid.ndim == 2 and (mask != valid).any():
            valid = np.repeat(valid[None], len(frames), axis=0)
        if valid.ndim == 3:
            valid[rows] = mask
    _report_gaps(gaps, "some or all frames")
    _report_overflows(overflows, plan.cutoff)
    return counts, None if valid is None or valid.all() else valid
