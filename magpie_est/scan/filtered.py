"""Frames that are made from those of other scans: as they are read, or all at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from . import access
from .lazy import LazyFrames
from .sample import Sample, read_frames
from .scan import Scan
from .statistics import PIXELS_PER_READ

Filter = Callable[[Sample], tuple[HostArray, HostArray]]  # gives the counts, and which are valid


@dataclass
class _Stack:
    """The frames of several scans, one after another, with NaN where they are not valid."""

    scans: Sequence[Scan]
    change: Filter
    chunks = None
    dtype = np.dtype(np.float32)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        first = self.change(read_frames(self.scans[0], np.arange(1)))[0]
        return sum(map(len, self.scans)), *first.shape[1:]

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        rows, pieces = np.arange(self.shape[0])[key[0]], []
        for scan in self.scans:
            if len(own := rows[(rows >= 0) & (rows < len(scan))]):
                counts, valid = self.change(read_frames(scan, own))
                pieces.append(np.where(valid, counts, np.float32("nan")))
            rows = rows - len(scan)
        return np.concatenate(pieces)


def _finite(frames: HostArray, _: HostArray) -> tuple[HostArray, HostArray | None]:
    valid = np.isfinite(frames)
    return (frames, None) if valid.all() else (np.where(valid, frames, 0), valid)


def filled(sample: Sample) -> HostArray:
    """The counts, with a masked pixel as its neighbours are, so that a filter sees no hole."""
    if sample.valid.all():
        return sample.counts
    sums, seen = (ndimage.uniform_filter(x.astype(np.float32), 3, axes=(1, 2)) for x in sample[1:])
    return np.where(sample.valid, sample.counts, sums / np.maximum(seen, 0.1))


def unchanged(sample: Sample) -> tuple[HostArray, HostArray]:
    return sample.counts, sample.valid


def stacked(scans: Sequence[Scan], change: Filter) -> tuple[object, HostArray | None]:
    """The frames and their mask. They are streamed if any of the scans is."""
    frames = LazyFrames.of(_Stack([access.on_host(scan) for scan in scans], change), _finite)
    if any(map(access.is_lazy, scans)):
        return frames, None
    counts, valid = np.empty(frames.shape, np.float32), np.empty(frames.shape, bool)
    for rows in np.array_split(np.arange(len(frames)), -(-counts.size // PIXELS_PER_READ)):
        if len(rows):
            counts[rows], mask = frames.read(rows)
            valid[rows] = True if mask is None else mask
    if not (valid == valid[0]).all():
        return counts, valid
    return counts, None if valid[0].all() else valid[0].copy()


def filtered(scan: Scan, change: Filter) -> Scan:
    whole = access.changed(scan, set_aside=np.zeros(len(scan), bool))
    frames, valid = stacked([whole], change)
    return access.changed(scan, frames=frames, valid=valid)


def squared(scan: Scan) -> Scan:
    """The counts of a scan that holds their roots."""
    scan = filtered(scan, lambda sample: (np.square(sample.counts, dtype=np.float32), sample.valid))
    saturation = scan.saturation and scan.saturation**2
    return access.treated(access.changed(scan, saturation=saturation), "squared")
