"""Putting back the gaps between a detector's chips, where its file has left them out.

The two pixels that meet at a seam are wider than the rest. They collect more light, and all that
lies beyond them is stored too near the middle.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import HostArray, Shape
from . import access
from .cropping import middle_of
from .filtered import filtered
from .sample import Sample
from .scan import Scan


class Seam(NamedTuple):
    axis: int  # 0 if it runs between two rows
    line: int  # the first of its two wide rows or columns
    gap: int  # the lines that are missing between them


def _sources(seams: tuple[Seam, ...], axis: int, size: int) -> tuple[HostArray, HostArray]:
    """For each line of an opened frame, the stored line that it repeats, and if that is wide."""
    repeats, is_wide = np.ones(size, int), np.zeros(size, bool)
    for seam in seams:
        if seam.axis == axis:
            repeats[seam.line : seam.line + 2] += seam.gap // 2, (seam.gap + 1) // 2
            is_wide[seam.line : seam.line + 2] = True
    return np.repeat(np.arange(size), repeats), np.repeat(is_wide, repeats)


def _layout(seams: tuple[Seam, ...], scan: Scan) -> tuple[HostArray, HostArray]:
    """For each opened pixel, the flat index of the stored pixel, and whether it is sound."""
    height, width = scan.frame_shape
    rows, is_wide_row = _sources(seams, 0, height)
    columns, is_wide_column = _sources(seams, 1, width)
    pixels, is_sound = rows[:, None] * width + columns, ~is_wide_row[:, None] & ~is_wide_column
    shape: Shape = pixels.shape
    # The detector's lengths, or a probe, tie the object's pixel to the size of a frame.
    if scan.probe is not None or (scan.geometry and scan.geometry.detector_pixel):
        shape = scan.frame_shape
    return middle_of(pixels, shape), middle_of(is_sound, shape)


def _rearranged(
    pixels: HostArray, is_sound: HostArray, sample: Sample
) -> tuple[HostArray, HostArray]:
    counts, valid = (x.reshape(len(x), -1)[:, pixels] for x in (sample.counts, sample.valid))
    return counts, valid & is_sound


def opened(scan: Scan, seams: tuple[Seam, ...]) -> Scan:
    """The scan with every pixel at its true place, and with the wide ones masked."""
    new = filtered(scan, partial(_rearranged, *_layout(seams, scan)))
    return access.treated(access.moved(new, scan.positions), "seams")


def closed(frames: HostArray, seams: tuple[Seam, ...], scan: Scan) -> HostArray:
    """A model's frames as the detector of this scan would have stored them."""
    pixels, _ = _layout(seams, scan)
    size = scan.frame_shape[0] * scan.frame_shape[1]
    sums = [np.bincount(pixels.ravel(), frame.ravel(), size) for frame in frames]
    return np.reshape(sums, (-1, *scan.frame_shape)).astype(frames.dtype)
