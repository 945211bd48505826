"""A bounded sample of a scan's frames, on the host."""

from typing import NamedTuple

import numpy as np

from ..arrays import HostArray, to_host
from . import access
from .scan import Scan

SAMPLE_PIXELS = 2**20
MIN_FRAMES = 16


class Sample(NamedTuple):
    indices: HostArray
    counts: HostArray  # zero where not valid
    valid: HostArray

    @property
    def mean_frame(self) -> HostArray:
        return np.maximum(self.counts.sum(axis=0) / np.maximum(self.valid.sum(axis=0), 1), 0)


def read_frames(scan: Scan, indices: HostArray) -> Sample:
    counts, masks = [], []
    for piece, valid in access.read(scan, indices):
        counts.append(to_host(piece))
        masks.append(np.broadcast_to(True if valid is None else to_host(valid), piece.shape))
    mask = np.concatenate(masks)
    return Sample(indices, np.where(mask, np.concatenate(counts), 0), mask)


def take_sample(scan: Scan, pixels: int = SAMPLE_PIXELS) -> Sample:
    """Frames from all over the scan."""
    usable = np.flatnonzero(~scan.set_aside)
    count = min(max(pixels // (scan.shape[1] * scan.shape[2]), MIN_FRAMES), len(usable))
    return read_frames(scan, np.sort(np.random.default_rng(0).choice(usable, count, replace=False)))


def centred(scan: Scan, sample: Sample) -> Sample:
    """The sample as the detector saw it, with the beam in the middle."""
    if scan.dc == "center" or access.is_near_field(scan):
        return sample
    return Sample(sample.indices, *(np.fft.fftshift(x, axes=(1, 2)) for x in sample[1:]))
