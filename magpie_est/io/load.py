"""`load_scan`: a format's recording, the user's additions, and the conversion to pixels."""

import inspect
import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import Array, HostArray, Numbers, Shape
from ..scan import DataWarning, Geometry, Scan, access
from ..scan.canvas import MAX_OBJECT_PIXELS
from ..scan.checks import check_flux
from ..scan.cropping import resample_probe
from ..scan.geometry import for_frames, positive_pair
from ..scan.optics import binned_spread, surface_axes
from . import formats, given, microscope
from .files import FileError, StrPath, reading, reading_object
from .formats import memory
from .frames import plan_preparation, prepared_frames
from .positions import complete_positions
from .prepare import Preparation
from .recording import Recording, Request
from .units import PIXELS, queries

LENGTHS = ("wavelength", "distance", "detector_pixel", "pixel_size")
SAME_LENGTH = 0.02  # relative; a length that is typed in has two or three digits


def load_scan(
    path: StrPath | Any,
    *,
    datasets: Mapping[str, str] | None = None,
    parameters: StrPath | None = None,
    positions: Array | StrPath | None = None,
    position_unit: str | None = None,
    position_columns: Sequence[str | int] | None = None,
    scan_step: Numbers | None = None,
    scan_shape: Sequence[int] | None = None,
    scan_number: int | str | None = None,
    frames: slice | None = None,
    flyback: int = 0,
    scan_region: tuple[slice, slice] | None = None,
    scan_rotation: float | None = None,
    scan_mirror: bool = False,
    probe: Array | StrPath | None = None,
    valid: Array | StrPath | None = None,
    dark: Array | StrPath | None = None,
    flat_field: Array | StrPath | None = None,
    wavelength: float | None = None,
    energy: float | None = None,
    voltage: float | None = None,
    distance: float | None = None,
    detector_pixel: Numbers | None = None,
    pixel_size: Numbers | None = None,
    semi_angle: float | None = None,
    near_field: bool | None = None,
    focus_distance: float | None = None,
    surface_tilt: Numbers | None = None,
    position_axes: str | None = None,
    crystal_tilt: Numbers | None = None,
    spectrum: Array | StrPath | None = None,
    point_spread: Array | StrPath | None = None,
    oversampling: int = 1,
    dc: str | None = None,
    center: Numbers | Literal["auto"] | None = None,
    crop: int | Sequence[int] | None = None,
    binning: int = 1,
    lazy: bool | Literal["auto"] = False,
    max_object_pixels: int = MAX_OBJECT_PIXELS,
) -> Scan:
    """Read a scan from a file or an array. What you pass takes the place of what the source says.

    Lengths are in metres, and pairs are (row, column). Everything describes the frames as
    stored: positions, probe and geometry are converted to follow `crop` and `binning`.

    Parameters
    ----------
    path : path, array, HyperSpy signal, py4DSTEM datacube or LiberTEM data set
        A file, or a folder of images, in any format that the manual lists under Your data. An
        array has the shape (N, h, w) or (ny, nx, h, w), may be lazy, and is never changed.
    datasets : dict, optional
        For any HDF5, .npz or .mat file, the names of its arrays by role: "frames", "positions"
        (or "x" and "y"), "probe", "valid", "bad_pixels", "dark", and the four lengths below.
    parameters : path, optional
        The second file of a fold_slice, Pty-Chi or Ptychodus pair, if it is not found by name.
    positions : array or path, optional
        An (N, 2) array, a .npy file, a result, or a table with columns y and x: text, .xlsx or a
        DataFrame.
    position_columns : (y, x), optional
        The table's columns, by name or by number from 1, where its header does not settle them.
    position_unit : {"px", "m", "mm", "um", "nm", "angstrom"}, optional
    scan_step : float or pair, optional
        The step of a raster whose frames are stored as (ny, nx, h, w), in place of `positions`.
        A step of over 0.005 is in `position_unit`, if that is given, and any other in metres.
    scan_shape : (int, int), optional
        The rows and columns of a raster whose frames are stored one after another.
    scan_number : int, optional
        The scan to take, where `positions` is a SPEC file. "22.2" is the second one numbered 22.
    frames : slice, optional
        The file's frames that belong to the scan, counted from 0 in the order they are stored.
    flyback : int, default 0
        Then drop so many frames after each row of a raster.
    scan_region : (slice, slice), optional
        Then keep these rows and columns of the raster, such as ``numpy.s_[10:50, 20:60]``.
    scan_rotation : float, optional
        Degrees by which to turn the positions onto the detector's axes: anticlockwise, in a
        picture whose first row is at the top. A report states a turn in the same way.
    scan_mirror : bool, default False
        Mirror the positions' columns before that turn.
    probe, valid, dark : array or path, optional
        Arrays, or .npy or TIFF files. `valid` is true at good pixels; `dark` is subtracted.
        `probe` may be a result.
    flat_field : array or path, optional
        The detector's image of an even light, without its dark frame, or a stack of them. Frames
        are divided by it over its median. Pixels at which it is not positive are masked.
    wavelength, energy, voltage : float, optional
        One of: the wavelength, the photon energy in eV, or the electrons' voltage in V.
    distance, detector_pixel, pixel_size, near_field, focus_distance : optional
        As in `Geometry`.
    surface_tilt, crystal_tilt, spectrum, point_spread, oversampling : optional
        Likewise. `spectrum` and `point_spread` may be text, .npy or TIFF files.
    semi_angle : float, optional
        Of the beam, in radians. The size of the bright-field disc then calibrates the detector.
    position_axes : {"stage", "laboratory"}, optional
        Whether the positions are lengths along a tilted surface, or across the beam. The default
        is the first, unless a CXI file's positions move along the beam too.
    dc : {"auto", "corner", "center"}, optional
        As in `Scan`. The default is the format's convention, if it has one.
    center : pair or "auto", optional
        The beam's pixel, which is moved to the middle. Pixels beyond the detector are masked.
    crop : int or pair, optional
        Keep this many pixels around the beam. More than there are pads with masked pixels.
    binning : int, default 1
        Then sum this many pixels along each axis.
    lazy : bool or "auto", default False
        Leave the frames where they are and stream them. "auto" does so for large scans.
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
    if not is_loadable(path):
        raise TypeError(
            "load_scan takes a path, an array of frames, a HyperSpy signal, a py4DSTEM datacube "
            f"or a LiberTEM data set; got {type(path).__name__}."
        )
    return _load(path if memory.holds_frames(path) else Path(path), locals())[0]


def is_loadable(source: object) -> bool:
    """Whether `load_scan` takes this as its source."""
    return isinstance(source, str | os.PathLike) or memory.holds_frames(source)


def load_growing(path: Path, options: Mapping[str, Any]) -> tuple[Scan, int | None]:
    """The frames that have arrived so far, streamed, and how many are to come in all, if known."""
    arguments = inspect.signature(load_scan).bind(path, **{**options, "lazy": True})
    arguments.apply_defaults()
    return _load(path, arguments.arguments, growing=True)


def _load(path: Any, options: dict[str, Any], *, growing: bool = False) -> tuple[Scan, int | None]:
    if options["lazy"] not in (True, False, "auto"):
        raise ValueError(f"lazy must be True, False or 'auto'; got {options['lazy']!r}.")
    if options["dc"] not in (None, "auto", "corner", "center"):
        raise ValueError(f"dc must be 'auto', 'corner' or 'center'; got {options['dc']!r}.")
    microscope.check_options(options)
    for query in queries(options):
        warnings.warn(query, DataWarning, stacklevel=3)
    tables = given.tables(options["positions"], options["position_columns"], options["scan_number"])
    parameters = options["parameters"] and Path(options["parameters"])
    is_whole = len(tables) == 1 and options["frames"] is None and not options["flyback"]
    n_frames = len(tables[0].positions) if is_whole else None
    overrides = given.overrides(options)
    is_file = isinstance(path, Path)
    if not is_file and (options["datasets"] or parameters):
        raise ValueError("datasets and parameters apply to a file only. Leave them out.")
    naming = partial(reading if is_file else reading_object, path)
    with naming():
        request = Request(path, options["datasets"] or {}, parameters, n_frames, growing)
        recording = formats.read(request) if is_file else memory.read(path)
        _override(recording, overrides)
        expected = complete_positions(recording, tables, options, growing=growing)
        cut = {name: options[name] for name in ("crop", "binning", "center")}
        plan, dc = plan_preparation(recording, **cut, near_field=recording.near_field)
        if options["semi_angle"] is not None:
            microscope.calibrate_detector(recording, plan, dc, options)
    geometry, pixels = _in_pixels(recording, plan)
    if options["oversampling"] != 1:
        geometry = replace(geometry or Geometry(), oversampling=options["oversampling"])
    turn = microscope.known_turn(options, geometry)
    if tables and tables[0].is_prepared:
        pixels = np.asarray(recording.positions)
    elif turn is not None:
        pixels = pixels @ turn
    with naming():
        frames, mask = prepared_frames(recording, plan, options["lazy"])
        start, stored = recording.probe, tuple(recording.frames.shape[-2:])
        if start is not None and start.shape[-2:] == stored != frames.shape[1:]:
            start = resample_probe(start, plan.size, plan.binning, near_field=recording.near_field)
    limit = options["max_object_pixels"]
    with _naming_the_near_field(recording, is_the_files=options["near_field"] is None):
        scan = Scan(
            frames,
            pixels,
            probe=start,
            valid=mask,
            dc=dc,
            geometry=geometry,
            max_object_pixels=limit,
        )
    _add_records(scan, recording)
    scan = access.with_known_turn(scan, turn)
    if (plan.start, plan.size, plan.binning, plan.shift_to_center) != ((0, 0), stored, 1, False):
        scan = access.with_file_pixels(scan, plan.origins(stored))
    for caveat in recording.caveats:
        warnings.warn(caveat, DataWarning, stacklevel=3)
    return scan, expected


def _add_records(scan: Scan, recording: Recording) -> None:
    scan.file_format = recording.format
    if recording.selection is not None:
        scan.frame_numbers = recording.selection
    flux, n_stored = recording.flux, math.prod(recording.frames.shape[:-2])
    if flux is not None and flux.size == n_stored:
        with suppress(ValueError):  # a monitor that was not connected
            scan.flux = check_flux(flux.ravel()[scan.frame_numbers], len(scan))


@contextmanager
def _naming_the_near_field(recording: Recording, *, is_the_files: bool) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not (recording.near_field and is_the_files and "positions" in str(error)):
            raise
        raise ValueError(
            f"The file's near_field flag is set, and then {error} If the frames are far-field "
            "ones, pass near_field=False."
        ) from None


def _query_pixel_size(recording: Recording) -> None:
    """Warn if the pixel size that was given is not the one that the other lengths imply."""
    lengths = {name: getattr(recording, name) for name in (*LENGTHS[:3], "surface_tilt")}
    implied = for_frames(Geometry(**lengths), recording.frames.shape[-2:]).pixel_size
    stated = positive_pair("pixel_size", recording.pixel_size)
    if not np.allclose(stated, implied, rtol=SAME_LENGTH, atol=0):
        recording.caveats.append(
            f"pixel_size is {stated[0]:.4g} m, but the wavelength, the distance and the detector's "
            f"pixel give {implied[0]:.4g} m for the frames as stored. pixel_size is used."
        )


def _override(recording: Recording, overrides: dict[str, Any]) -> None:
    # A pixel size that the file derived from other lengths must not outlive them.
    changed = {
        name
        for name in overrides
        if name in LENGTHS and np.any(overrides[name] != getattr(recording, name))
    }
    known = all(overrides.get(name, getattr(recording, name)) is not None for name in LENGTHS[:3])
    if "detector_pixel" in overrides or (changed and known):
        recording.pixel_size = None
    vars(recording).update(overrides)
    if "pixel_size" in overrides and known and not recording.near_field:
        _query_pixel_size(recording)
    if not recording.near_field and "focus_distance" not in overrides:
        recording.focus_distance = None
    if (recording.focus_distance or 0) < 0 and "focus_distance" not in overrides:
        raise FileError(
            "its focus lies downstream of the sample, which is not supported. Pass distance and "
            "pixel_size of the equivalent parallel beam, with the frames in another format."
        )


def _in_pixels(recording: Recording, plan: Preparation) -> tuple[Geometry | None, HostArray]:
    """The geometry of the prepared frames, and the positions in its pixels."""
    assert recording.positions is not None
    near_field, focus_distance = bool(recording.near_field), recording.focus_distance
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
        surface_tilt=recording.surface_tilt,
        crystal_tilt=recording.crystal_tilt,
        spectrum=recording.spectrum,
        point_spread=recording.point_spread,
    )
    stored = for_frames(stored, shape)
    growth = np.full(2, plan.binning) if near_field else np.divide(shape, plan.size)
    positions = recording.positions
    if stored.surface_tilt and recording.position_axes == "laboratory":
        positions = positions @ np.linalg.inv(surface_axes(stored.surface_tilt)[:2, :2])
    positions = positions / growth
    if recording.position_unit != PIXELS:
        if stored.pixel_size is None:
            names = ("wavelength", "distance", "detector_pixel")
            missing = " and ".join(name for name in names if getattr(stored, name) is None)
            raise ValueError(
                f"Positions are lengths, but the scan lacks {missing} to turn them into pixels. "
                "Pass what is missing, in metres, or pass pixel_size."
            )
        positions = positions / stored.pixel_size
    if stored == Geometry():
        return None, positions
    return replace(
        stored,
        detector_pixel=stored.detector_pixel and np.multiply(stored.detector_pixel, plan.binning),
        pixel_size=stored.pixel_size and stored.pixel_size * growth,
        point_spread=stored.point_spread and binned_spread(stored.point_spread, plan.binning),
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
