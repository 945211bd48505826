"""Frames in one file and parameters in another: fold_slice, Pty-Chi and Ptychodus."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ...scan.lazy import open_hdf5
from .. import hdf5
from ..files import FileError, reading
from ..recording import UNKNOWN_ORIENTATION, Recording, Request, as_probe
from ..units import photon_wavelength
from . import container
from .npz import Archive

Lookup = Callable[[str], Any]  # an array by name, or None


def matches(file: h5py.File) -> bool:
    if "ppX" in file or "probe_position_x_m" in file:
        raise FileError(
            "it holds parameters only. Open the file of frames, *_dp or diffraction.h5."
        )
    return ("dp" in file or "patterns" in file) and not {"positions", "scan"} & set(file)


def read(file: h5py.File, request: Request) -> Recording:
    frames = hdf5.stack(hdf5.require(file, "dp", "patterns"))

    def beside_frames(name: str) -> Any:
        about = hdf5.require(file, "dp", "patterns").attrs
        return about[name] if name in about else hdf5.read(hdf5.find(file, name))

    return complete(frames, beside_frames, request)


def partner(path: Path) -> Path | None:
    stem, _, rest = path.name.rpartition("_dp")
    names = [f"{stem}_para{rest}"] if stem else []
    if "diffraction" in path.name:
        names += [path.name.replace("diffraction", word) for word in ("product", "product-in")]
    return next((path.with_name(name) for name in names if path.with_name(name).is_file()), None)


def complete(frames: Any, beside_frames: Lookup, request: Request) -> Recording:
    """The recording of `frames`, with whatever the parameter file adds."""
    bad = beside_frames("bad_pixels")
    recording = Recording(
        "Ptychodus or fold_slice frames", frames, valid=None if bad is None else bad == 0
    )
    recording.flux = beside_frames("probe_photon_counts")
    recording.detector_pixel = _pitch(beside_frames, "detector")
    if beside_frames("probe_position_x_px") is not None:  # a training file, which is whole
        _add_product(recording, beside_frames, None, "px")
        return recording
    if (path := request.parameters or partner(request.path)) is None:
        return recording
    indexes = beside_frames("indexes")
    with reading(path):
        if container(path) == "npz":
            _add_product(recording, Archive(path).get, indexes)
        else:
            with open_hdf5(path) as file:
                if "ppX" in file:
                    _add_fold_slice(recording, file)
                else:
                    _add_product(recording, lambda name: _product_entry(file, name), indexes)
    return recording


def _add_fold_slice(recording: Recording, file: h5py.File) -> None:
    columns = [hdf5.read(hdf5.require(file, name)).ravel() for name in ("ppY", "ppX")]
    recording.format, recording.position_unit = "fold_slice", "m"
    recording.positions = np.stack(columns, axis=1).astype(float)
    recording.pixel_size, recording.wavelength = (
        hdf5.length(hdf5.find(file, n)) for n in ("dx", "lambda")
    )
    # Its electron scripts write angstroms, and no scan is half a metre wide.
    if np.ptp(recording.positions) > 0.5 and (recording.pixel_size or 0) > 1e-3:
        recording.position_unit, recording.pixel_size = "angstrom", 1e-10 * recording.pixel_size
        if (recording.wavelength or 0) > 1e-3:
            recording.wavelength = 1e-10 * (recording.wavelength or 0)
        recording.caveats.append("The parameter file's lengths are taken as angstroms.")
    recording.caveats.append(UNKNOWN_ORIENTATION)


def _product_entry(file: h5py.File, name: str) -> Any:
    """An entry of an HDF5 product, by the flat name that it has in an .npz product."""
    if name.startswith("object_pixel"):
        return (
            hdf5.require(file, "object").attrs.get(name.removeprefix("object_"))
            if "object" in file
            else None
        )
    return file.attrs[name] if name in file.attrs else hdf5.read(hdf5.find(file, name))


def _number(entry: Lookup, name: str) -> float | None:
    return None if (value := entry(name)) is None else float(np.mean(value)) or None


def _pitch(entry: Lookup, what: str) -> Any:
    pitch = [_number(entry, f"{what}_pixel_{side}_m") for side in ("height", "width")]
    return None if None in pitch else pitch


def _likely_indexes(recording: Recording, known: Any) -> Any:
    """For frames that were stored without theirs, beside positions with the `known` ones."""
    if (count := recording.frames.shape[0]) == len(known):
        return known
    if count == known[-1] - known[0] + 1:
        return known[0] + np.arange(count)
    recording.caveats.append(
        f"There are {count} frames for {len(known)} positions, and no frame has an index. They "
        "are paired from the first on, which is wrong after any frame that was lost. Export them "
        "as HDF5, which keeps the indexes, or pass positions for just these frames."
    )
    return np.arange(count)


def pair_by_index(recording: Recording, positions: Any, frame_indexes: Any, indexes: Any) -> None:
    """Positions that share an index are averaged, and a frame between two has one in between."""
    recording.positions = positions
    if indexes is None:
        return
    if frame_indexes is None:
        if len(np.unique(indexes)) == len(indexes) == recording.frames.shape[0]:
            return
        frame_indexes = _likely_indexes(recording, np.unique(indexes))
    known, group = np.unique(indexes, return_inverse=True)
    means = [np.bincount(group, axis) / np.bincount(group) for axis in positions.T]
    inside = np.flatnonzero((frame_indexes >= known[0]) & (frame_indexes <= known[-1]))
    if not np.isin(frame_indexes, known).any():
        raise FileError(
            "its position indexes match none of the frames'. Check that the files belong together."
        )
    recording.selection = inside = inside[np.argsort(frame_indexes[inside], kind="stable")]
    recording.positions = np.stack([np.interp(frame_indexes[inside], known, x) for x in means], 1)
    if outside := len(frame_indexes) - len(inside):
        recording.caveats.append(f"Left out {outside} frame(s) that have no position.")
    if between := int(np.sum(~np.isin(frame_indexes[inside], known))):
        recording.caveats.append(
            f"Interpolated the positions of {between} frame(s) that have none."
        )


def _add_product(recording: Recording, entry: Lookup, frame_indexes: Any, unit: str = "m") -> None:
    y, x = entry(f"probe_position_y_{unit}"), entry(f"probe_position_x_{unit}")
    if y is None or x is None:
        raise FileError("it has neither ppX and ppY nor probe_position_x_m and probe_position_y_m.")
    positions = np.stack([y, x], axis=1).astype(float)
    pair_by_index(recording, positions, frame_indexes, entry("probe_position_indexes"))
    recording.format, recording.position_unit = "Ptychodus", unit
    if (probe := entry("probe")) is not None:
        recording.probe = as_probe(
            probe[0] if probe.ndim == 4 else probe
        )  # the first coherent mode
    energy = _number(entry, "photon_energy_eV") or _number(entry, "probe_energy_eV")
    recording.wavelength, recording.pixel_size = (
        photon_wavelength(energy, "eV"),
        _pitch(entry, "object"),
    )
    recording.distance = _number(entry, "detector_object_distance_m")
    recording.near_field = entry("far_field") is not None and not entry("far_field")
    if focus := _number(entry, "focus_object_distance_m"):
        recording.focus_distance = -focus  # it is stored as a place, which is negative upstream
