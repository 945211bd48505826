"""What is done to a scan before its fit, as plain data that a result can store."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..scan import Scan, access
from .descan import descanned
from .survey import mapped


@dataclass
class Treatment:
    """Repeating it on the same file gives the same scan, with no search."""

    pixels: list[int] = field(default_factory=list)  # to mask, as flat indices into a frame
    dropped: list[int] = field(default_factory=list)  # frames to remove from the scan
    frames: list[int] = field(default_factory=list)  # of those that remain, to set aside
    saturation: float | None = None
    descan: list[list[float]] | None = None
    linear: list[list[float]] | None = None  # the positions are multiplied by it
    has_new_positions: bool = False  # which a search found, and only the result holds
    sentences: list[str] = field(default_factory=list)

    def bad_pixels(self, scan: Scan) -> HostArray:
        mask = np.zeros(scan.frame_shape, bool)
        mask.flat[self.pixels] = True
        return mask

    def applied(self, scan: Scan) -> Scan:
        if self.pixels:
            scan = access.masked(scan, ~self.bad_pixels(scan))
        if self.dropped:
            scan = scan[np.delete(np.arange(len(scan)), self.dropped)]
        if self.frames:
            scan = access.without_frames(scan, np.array(self.frames))
        if self.saturation is not None:
            scan = access.changed(scan, saturation=self.saturation)
        if self.descan is not None:
            scan = descanned(scan, np.array(self.descan))
        if self.linear is not None:
            scan = mapped(scan, np.array(self.linear))
        return access.changed(scan, corrections=(*scan.corrections, *self.sentences))

    def as_data(self) -> dict[str, Any]:
        return asdict(self)
