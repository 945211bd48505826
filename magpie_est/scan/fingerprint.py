"""What tells a scan, as it was loaded, from any other with the same positions."""

from typing import NamedTuple

import numpy as np

from ..arrays import HostArray, on_their_device, to_host
from .checksum import checksum
from .sample import read_frames
from .scan import Scan

N_FRAMES = 16  # that are read, however large the scan is


class Fingerprint(NamedTuple):
    """Checksums of some evenly spaced frames, and of the arrays that came with them."""

    counts: list[float]
    masks: list[float]
    flux: list[float]  # empty without a monitor
    probe: list[float]  # empty without a probe
    saturation: float | None


def _parts_of(wave: HostArray) -> HostArray:
    return np.stack([wave.real, wave.imag])


@on_their_device
def fingerprint(scan: Scan) -> Fingerprint:
    """The scan's fingerprint. It is the same whether the frames are in a file or on any device."""
    indices = np.unique(np.linspace(0, len(scan) - 1, N_FRAMES).astype(int))
    counts: list[float] = []
    masks: list[float] = []
    sample = read_frames(scan, indices)
    for frame, valid in zip(sample.counts, sample.valid, strict=True):
        # The root keeps the beam, or a hot pixel, from drowning the rest of the frame.
        counts += checksum(np.sqrt(np.maximum(frame, 0)))
        masks += checksum(~valid)
    flux = [] if scan.flux is None else checksum(scan.flux)
    probe = [] if scan.probe is None else checksum(_parts_of(to_host(scan.probe)))
    return Fingerprint(counts, masks, flux, probe, scan.saturation)
