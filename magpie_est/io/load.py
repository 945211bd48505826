"""`load_scan`: a format's recording, the user's additions, and the conversion to pixels."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray, Shape, to_host
from ..probes import electron_wavelength
from ..scan import DataWarning, Geometry, Scan
from ..scan.canvas import MAX_OBJECT_PIXELS
from ..scan.checks import as_numeric
from ..scan.geometry import positive_pair
from . import formats
from .files import FileError, StrPath, reading
from .frames import count_frames, plan_preparation, prepared_frames
from .prepare import Preparation, resample_probe
from .recording import Recording, Request, as_pairs, as_probe
from .table import Table, read_table
from .units import PIXELS, length_unit, metres_per, photon_wavelength

LARGEST_SCAN = 0.5  # metres; also the smallest, in pixels
LENGTHS = ("wavelength", "distance", "detector_pixel", "pixel_size")


def load_scan(
    path: StrPath,
    *,
    datasets: Mapping[str, str] | None = None,
    parameters: StrPath | None = None,
    positions: Any = None,
    position_unit: str | None = None,
    scan_step: Any = None,
    probe: Any = None,
    valid: Any = None,
    dark: Any = None,
    wavelength: float | None = None,
    energy: float | None = None,
    voltage: float | None = None,
    distance: float | None = None,
    detector_pixel: Any = None,
    pixel_size: Any = None,
    near_field: bool = False,
    focus_distance: float | None = None,
    dc: str | None = None,
    center: Any = None,
    crop: Any = None,
    binning: int = 1,
    lazy: bool | str = False,
    max_object_pixels: int = MAX_OBJECT_PIXELS,
) -> Scan:
    """Read a scan, detecting its format. What you pass takes the place of what the file says.

    Lengths are in metres, and pairs are (row, column). Everything describes the frames as
    stored: positions, probe and geometry are converted to follow `crop` and `binning`.

    Parameters
    ----------
    path : path
        A CXI, NXcxi_ptycho, PtyPy, PtyLab, fold_slice, Pty-Chi, Ptychodus, EMPAD, NumPy, MATLAB,
        TIFF or other HDF5 file, or a folder of TIFF files.
    datasets : dict, optional
        For any HDF5, .npz or .mat file, the names of its arrays by role: "frames", "positions"
        (or "x" and "y"), "probe", "valid", "bad_pixels", "dark", and the four lengths below.
    parameters : path, optional
        The second file of a fold_slice, Pty-Chi or Ptychodus pair, if it is not found by name.
    positions : array or path, optional
        An (N, 2) array, a .npy file, or a text table with columns y and x.
    position_unit : {"px", "m", "mm", "um", "nm", "angstrom"}, optional
    scan_step : float or pair, optional
        The step of a raster whose frames are stored as (ny, nx, h, w), in place of `positions`.
    probe, valid, dark : array or path, optional
        Arrays, or .npy or TIFF files. `valid` is true at good pixels; `dark` is subtracted.
    wavelength, energy, voltage : float, optional
        One of: the wavelength, the photon energy in eV, or the electrons' voltage in V.
    distance, detector_pixel, pixel_size, near_field, focus_distance : optional
        As in `Geometry`.
    dc : {"auto", "corner", "center"}, optional
        As in `Scan`. The default is the format's convention, if it has one.
    center : pair or "auto", optional
        The beam's pixel, which is moved to the middle. Pixels beyond the detector are masked.
    crop : int or pair, optional
        Keep this many pixels around the beam.
    binning : int, default 1
        Then sum this many pixels along each axis.
    lazy : bool or "auto", default False
        Leave the frames in the file and stream them. "auto" does so for large scans.
    max_object_pixels : int
        As in `Scan`.

    Returns
    -------
    Scan

    Warns
    -----
    DataWarning
        Of detector gaps that were masked, and of anything that had to be assumed.
    """
    if lazy not in (True, False, "auto"):
        raise ValueError(f"lazy must be True, False or 'auto'; got {lazy!r}.")
    if dc not in (None, "auto", "corner", "center"):
        raise ValueError(f"dc must be 'auto', 'corner' or 'center'; got {dc!r}.")
    table = None if positions is None else _given_positions(positions)
    given = {
        "probe": None if probe is None else as_probe(_given_array("probe", probe)),
        "dark": None if dark is None else _given_array("dark", dark),
        "valid": None if valid is None else _given_array("valid", valid),
        "wavelength": _given_wavelength(wavelength, energy, voltage),
        **{"distance": distance, "detector_pixel": detector_pixel, "dc": dc},
    }
    path = Path(path)
    request = Request(
        path,
        datasets or {},
        Path(parameters) if parameters else None,
        table and len(table.positions),
    )
    with reading(path):
        recording = formats.read(request)
        _override(recording, given, table, pixel_size)
        _complete_positions(recording, position_unit, scan_step)
        plan, dc = plan_preparation(
            recording, crop=crop, binning=binning, center=center, near_field=near_field
        )
    geometry, pixels = _in_pixels(recording, plan, near_field, focus_distance)
    with reading(path):
        frames, mask = prepared_frames(recording, plan, lazy)
        start, stored = recording.probe, tuple(recording.frames.shape[-2:])
        if start is not None and start.shape[-2:] == stored != frames.shape[1:]:
            start = resample_probe(start, plan.size, plan.binning, near_field=near_field)
    scan = Scan(
        frames,
        pixels,
        probe=start,
        valid=mask,
        dc=dc,
        geometry=geometry,
        max_object_pixels=max_object_pixels,
    )
    for caveat in recording.caveats:
        warnings.warn(caveat, DataWarning, stacklevel=2)
    scan._format = recording.format
    return scan


def _given_array(name: str, value: Any) -> HostArray:
    if not isinstance(value, str | os.PathLike):
        return to_host(as_numeric(name, value))
    import tifffile

    from .formats.numpy_files import map_npy

    with reading(path := Path(value)):
        if (kind := formats.container(path)) not in ("npy", "tiff"):
            raise FileError(f"{name} must be a .npy or TIFF file.")
        return np.array(map_npy(path)) if kind == "npy" else tifffile.imread(path)


def _given_positions(value: Any) -> Table:
    if isinstance(value, str | os.PathLike):
        with reading(path := Path(value)):
            if formats.container(path) is None:
                return read_table(path)
    return Table(as_pairs("positions", _given_array("positions", value)), None, [])


def _given_wavelength(
    wavelength: float | None, energy: float | None, voltage: float | None
) -> float | None:
    if sum(value is not None for value in (wavelength, energy, voltage)) > 1:
        raise ValueError("Pass only one of wavelength, energy and voltage.")
    if energy is not None and not energy > 0:
        raise ValueError(f"energy must be positive, in eV; got {energy!r}.")
    if voltage is not None:
        return electron_wavelength(voltage)
    return wavelength if energy is None else photon_wavelength(energy, "eV")


def _override(
    recording: Recording, given: dict[str, Any], table: Table | None, pixel_size: Any
) -> None:
    if (dark := given["dark"]) is not None and dark.ndim == 3:
        given["dark"] = dark.mean(axis=0)
    for name, value in given.items():
        if value is not None:
            setattr(recording, name, value)
    # A pixel size that the file derived from other lengths must not outlive them.
    if pixel_size is not None or given["detector_pixel"] is not None:
        recording.pixel_size = pixel_size
    if table is not None:
        recording.positions, recording.position_unit, recording.selection = (
            table.positions,
            table.unit,
            None,
        )
        recording.caveats += table.caveats


def _complete_positions(recording: Recording, unit: str | None, scan_step: Any) -> None:
    """Leave the recording with a position per frame, in metres or in pixels."""
    n_frames = count_frames(recording)
    if scan_step is not None:
        if len(grid := recording.frames.shape[:-2]) != 2:
            raise FileError(
                "scan_step needs frames stored as (ny, nx, h, w). Pass positions instead."
            )
        recording.positions = np.indices(grid).reshape(2, -1).T * np.array(
            positive_pair("scan_step", scan_step)
        )
        recording.position_unit = "m"
    if recording.positions is None:
        raise FileError(
            "it has no positions. Pass positions (a table or an array), scan_step for a raster, "
            "or parameters for the second file of a pair."
        )
    if len(recording.positions) != n_frames:
        raise FileError(
            f"it has {n_frames} frames, but there are {len(recording.positions)} positions."
        )
    span = float(np.ptp(recording.positions, axis=0).max())
    unit = unit or recording.position_unit
    if unit is None:
        unit = PIXELS
        if 0 < span < LARGEST_SCAN:
            raise FileError(
                f"positions span only {span:.3g}, so they look like metres. Pass position_unit."
            )
        if recording.pixel_size is not None or recording.distance is not None:
            recording.caveats.append(
                "Positions have no unit and are taken as pixels. If not, pass position_unit."
            )
    if length_unit(unit) != PIXELS:
        recording.positions = recording.positions * metres_per(unit)
        if span * metres_per(unit) > LARGEST_SCAN:
            raise FileError(
                f"positions span {span:.3g} {unit}, which cannot be. Pass position_unit."
            )
    recording.position_unit = PIXELS if length_unit(unit) == PIXELS else "m"


def _in_pixels(
    recording: Recording, plan: Preparation, near_field: bool, focus_distance: float | None
) -> tuple[Geometry | None, HostArray]:
    """The geometry of the prepared frames, and the positions in its pixels."""
    assert recording.positions is not None
    shape: Shape = recording.frames.shape[-2:]
    # A pixel size in a file is the far field's.
    derivable = near_field and recording.detector_pixel is not None
    stored = Geometry(
        wavelength=recording.wavelength,
        distance=recording.distance,
        detector_pixel=recording.detector_pixel,
        pixel_size=None if derivable else recording.pixel_size,
        near_field=near_field,
        focus_distance=focus_distance,
    )._for_frames(shape)
    growth = np.full(2, plan.binning) if near_field else np.divide(shape, plan.size)
    positions = recording.positions / growth
    if recording.position_unit != PIXELS:
        if stored.pixel_size is None:
            names = ("wavelength", "distance", "detector_pixel")
            missing = " and ".join(name for name in names if getattr(stored, name) is None)
            raise ValueError(
                f"Positions are lengths, but the file lacks {missing} to turn them into pixels. "
                "Pass what is missing, in metres, or pass pixel_size."
            )
        positions = positions / stored.pixel_size
    if stored == Geometry():
        return None, positions
    return replace(
        stored,
        detector_pixel=stored.detector_pixel and np.multiply(stored.detector_pixel, plan.binning),
        pixel_size=stored.pixel_size and stored.pixel_size * growth,
    ), positions


def describe_file(path: Path, datasets: Mapping[str, str] | None) -> dict[str, str]:
    """The little that can be said of a file that does not make a whole scan."""
    with reading(path):
        recording = formats.read(Request(path, datasets or {}))
        frames = f"{tuple(recording.frames.shape)}, {recording.frames.dtype}"
    stored = [
        n
        for n in ("positions", "probe", "valid", "dark", *LENGTHS)
        if getattr(recording, n) is not None
    ]
    return {
        "format": recording.format,
        "frames": frames,
        "also stored": ", ".join(stored) or "nothing",
    }
