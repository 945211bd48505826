"""Frames that are moved back as they are read, for a beam that wanders with the scan."""

from dataclasses import dataclass

import numpy as np

from ..arrays import HostArray
from . import access
from .lazy import LazyFrames
from .scan import Scan


def _shifted(frames: HostArray, shifts: HostArray, *, sharp: bool) -> HostArray:
    """Each frame moved by its shift, by cubic convolution; or else spread over the same taps."""
    for axis in (1, 2):
        whole, size = np.floor(-shifts[:, axis - 1]), frames.shape[axis]
        result = np.zeros_like(frames)
        for tap in (-1, 0, 1, 2):
            t = np.abs(tap + whole + shifts[:, axis - 1])
            near, far = (1.5 * t - 2.5) * t * t + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2
            weight = np.where(t < 1, near, far) if sharp else t < 1
            source = (np.arange(size) + whole[:, None].astype(int) + tap) % size
            taken = np.take_along_axis(frames, np.expand_dims(source, 3 - axis), axis)
            result += weight[:, None, None].astype(frames.dtype) * taken
        frames = result
    return frames


@dataclass
class _Descanned:
    """A stack of frames that are moved back as they are read."""

    scan: Scan
    shifts: HostArray
    chunks = None
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.shape

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        indices = np.arange(len(self.scan))[key[0]]
        pieces: list[HostArray] = []
        for counts, valid in access.read(self.scan, indices):
            start = sum(map(len, pieces))
            shifts = self.shifts[indices[start : start + len(counts)]]
            bad = np.broadcast_to(False if valid is None else ~valid, counts.shape)
            moved = np.maximum(_shifted(np.where(bad, 0, counts), shifts, sharp=True), 0)
            spoilt = _shifted(bad.astype(np.float32), shifts, sharp=False) > 0
            pieces.append(np.where(spoilt, np.nan, moved))
        return np.concatenate(pieces)


def _finite(frames: HostArray, _: HostArray) -> tuple[HostArray, HostArray | None]:
    valid = np.isfinite(frames)
    return (frames, None) if valid.all() else (np.where(valid, frames, 0), valid)


def descanned(scan: Scan, shifts: HostArray) -> Scan:
    """`shifts` has a (row, column) in detector pixels for each frame."""
    frames = LazyFrames.of(_Descanned(access.on_host(scan), shifts), _finite)
    return access.changed(scan, frames=frames, valid=None)
