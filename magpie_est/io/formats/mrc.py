"""MRC stacks, with the side files in which Direct Electron's server describes a scan."""

import math
import re
import warnings
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from ...probes import electron_wavelength
from ..files import FileError
from ..recording import UNKNOWN_ORIENTATION, Recording, Records, Request

MAX_INFO_BYTES = 2**20


def _beside(movie: Path, ending: str) -> Path | None:
    """An acquisition's files share the start of their names. Its movie may be numbered too."""
    stem = movie.stem.removesuffix("_movie")
    paths = (movie.with_name(f"{x}_{ending}") for x in (stem, re.sub(r"_\d{1,3}$", "", stem)))
    return next((path for path in paths if path.is_file()), None)


def _add_server_info(recording: Recording, path: Path) -> None:
    text = path.read_text("latin-1") if path.stat().st_size < MAX_INFO_BYTES else ""
    parts = (line.partition("=") for line in text.splitlines())
    info = {name.strip(): value.strip() for name, _, value in parts}

    def number(name: str) -> float:
        """What the server does not know, it stores as -1."""
        value = float(info.get(name) or 0)
        return value if 0 < value < math.inf else 0

    def pair(name: str) -> list[float] | None:
        values = [number(name.format(axis)) for axis in "YX"]
        return values if all(values) else None

    if voltage := number("Instrument Accelerating Voltage (V)"):
        recording.wavelength = electron_wavelength(voltage)
    if step := pair("Specimen Pixel Size {} (nanometers)"):
        recording.scan_step = np.multiply(step, 1e-9)
    if frequency := pair("Diffraction Pixel Size {}"):
        recording.pixel_size = 1e-9 / np.multiply(frequency, recording.frames.shape[1:])
        recording.caveats.append(
            f"{path.name} gives the diffraction pixel no unit, and it is taken in 1/nm. If that "
            "is wrong, pass pixel_size."
        )
    if info.get("Scan - Enable") in ("Disable", "Off"):
        return  # the size is that of some earlier scan
    scan = "Scan - ROI " if info.get("Scan - ROI Enable") in ("Enable", "On") else "Scan - "
    if info.get(f"{scan}Type") == "Raster" and (size := pair(scan + "Size {}")):
        recording.grid = int(size[0]), int(size[1])
        recording.n_expected = math.prod(recording.grid)


def read(request: Request) -> Recording:
    path = request.path
    with warnings.catch_warnings():  # cameras fill in little of the header
        warnings.simplefilter("ignore", RuntimeWarning)
        with mrcfile.open(path, header_only=True, permissive=True) as file:
            header = file.header
    dtype, (*grid, height, width) = data_dtype_from_header(header), data_shape_from_header(header)
    offset, count = header.nbytes + int(header.nsymbt), math.prod(grid)
    info = _beside(path, "info.txt")
    if info and dtype == np.int8:
        dtype = np.dtype(np.uint8)  # MRC has no such type, but the server counts in it
    frames = Records(path.resolve(), (count, height, width), dtype.str, offset=offset)
    recording = Recording("MRC", frames.checked(), caveats=[UNKNOWN_ORIENTATION])
    if len(grid) == 2:
        recording.grid = grid[0], grid[1]
    if info:
        recording.format = "MRC (Direct Electron)"
        _add_server_info(recording, info)
    if table := _beside(path, "scan_coordinates.csv"):
        try:
            x, y = np.loadtxt(table, delimiter=",", ndmin=2, encoding="utf-8-sig").T
        except ValueError:
            raise FileError(f"{table.name} must be rows of x and y. Copy it again.") from None
        recording.lattice = np.c_[y, x]
    return recording
