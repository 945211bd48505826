"""A scan at a glance, before anything is fitted."""

import numpy as np

from .. import display
from ..arrays import HostArray, to_host
from . import access
from .canvas import typical_step
from .sample import centred, take_sample
from .scan import Scan

MAP_SIDE = 96  # pixels, of the picture of the positions


def as_seen(scan: Scan, frame: HostArray) -> HostArray:
    """A frame with its beam in the middle."""
    return frame if scan.dc == "center" or access.is_near_field(scan) else np.fft.fftshift(frame)


def _map_of(positions: HostArray) -> HostArray:
    """A dark dot at each position."""
    offsets = positions - positions.min(axis=0)
    pixels = np.round(offsets * MAP_SIDE / (offsets.max() or 1)).astype(int) + 2
    picture = np.ones(pixels.max(axis=0) + 4)
    for corner in np.ndindex(2, 2):
        picture[*(pixels + corner).T] = 0
    return picture


def _facts(scan: Scan) -> list[tuple[str, str]]:
    streamed = ", streamed" if access.is_lazy(scan) else ""
    field = "near" if access.is_near_field(scan) else "far"
    facts = [
        ("Frames", f"{len(scan)} of {display.by(scan.frame_shape)}, {field} field{streamed}"),
        ("Step", f"{typical_step(scan.positions):.3g} pixels"),
        ("Object", f"{display.by(scan.object_shape)} pixels"),
        ("Probe", "none" if scan.probe is None else display.by(scan.probe.shape)),
    ]
    if scan.geometry and scan.geometry.pixel_size:
        facts.append(("Pixel", "{:.4g} m by {:.4g} m".format(*scan.geometry.pixel_size)))
    if scan.geometry and scan.geometry.wavelength:
        facts.append(("Wavelength", f"{scan.geometry.wavelength:.4g} m"))
    if scan.file_format:
        facts.append(("Format", scan.file_format))
    return facts + [("Corrected", sentence) for sentence in scan.corrections]


def scan_html(scan: Scan) -> str:
    """Its facts and some pictures. Only a few frames are read, however large the scan is."""
    facts, pictures = _facts(scan), {}
    if not scan.set_aside.all():
        sample = centred(scan, take_sample(scan))
        counts = np.median(sample.counts.sum(axis=(1, 2)))
        facts.insert(1, ("Counts", f"about {counts:.3g} in a frame"))
        mean = np.where(sample.valid.any(axis=0), sample.mean_frame, np.nan)
        pictures["Mean frame, logarithmic"] = np.log(mean + 1e-6 * (sample.mean_frame.max() or 1))
    pictures["Positions"] = _map_of(scan.positions)
    if scan.probe is not None:
        modes = to_host(scan.probe).reshape(-1, *scan.frame_shape)
        pictures["Probe"] = np.linalg.norm(modes, axis=0)
    return display.heading("Scan") + display.table(facts) + display.pictures(pictures)
