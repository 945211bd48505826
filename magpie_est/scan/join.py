"""Several scans of one sample as one."""

from collections.abc import Sequence

import numpy as np

from . import access
from .filtered import stacked, unchanged
from .scan import Scan

SAME_LENGTH = 0.002  # relative; over a window of 500 pixels that is one


def _lengths(scan: Scan) -> list[float]:
    geometry = scan.geometry
    pitch = (geometry and geometry.pixel_size) or (0.0, 0.0)
    return [*pitch, (geometry and geometry.wavelength) or 0.0, access.is_near_field(scan)]


def joined(scans: Sequence[Scan]) -> Scan:
    """The frames one after another, numbered so, with the first probe that any of them has."""
    first = scans[0]
    for number, scan in enumerate(scans[1:], start=2):
        if (scan.frame_shape, scan.dc) != (first.frame_shape, first.dc):
            raise ValueError(
                f"Scan {number} has frames of {scan.frame_shape} with dc={scan.dc!r}, and the "
                f"first of {first.frame_shape} with dc={first.dc!r}. Give them one crop and dc."
            )
        if not np.allclose(_lengths(scan), _lengths(first), rtol=SAME_LENGTH, atol=0):
            raise ValueError(
                f"Scan {number} has {scan.geometry}, and the first {first.geometry}. Only scans "
                "with one wavelength and pixel size can be joined; reconstruct these apart."
            )

    def together(name: str) -> np.ndarray:
        return np.concatenate([getattr(scan, name) for scan in scans])

    frames, valid = stacked(scans, unchanged)
    whole = access.changed(
        first,
        frames=frames,
        valid=valid,
        set_aside=together("set_aside"),
        flux=None if any(scan.flux is None for scan in scans) else together("flux"),
        saturation=min((scan.saturation for scan in scans if scan.saturation), default=None),
        frame_numbers=np.arange(sum(map(len, scans))),
        _parts=np.repeat(np.arange(len(scans)), list(map(len, scans))),
    )
    probe = next((scan.probe for scan in scans if scan.probe is not None), None)
    return whole.with_positions(together("positions")).with_probe(probe)
