"""Frames that are moved back, for a beam that wanders with the scan."""

from functools import partial

import numpy as np

from ..arrays import HostArray
from .filtered import filtered
from .sample import Sample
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


def _moved_back(shifts: HostArray, sample: Sample) -> tuple[HostArray, HostArray]:
    own = shifts[sample.indices]
    spoilt = _shifted((~sample.valid).astype(np.float32), own, sharp=False) > 0
    return np.maximum(_shifted(sample.counts, own, sharp=True), 0), ~spoilt


def descanned(scan: Scan, shifts: HostArray) -> Scan:
    """`shifts` has a (row, column) in detector pixels for each frame."""
    return filtered(scan, partial(_moved_back, shifts))
