"""Frames in one file and parameters in another: fold_slice, Pty-Chi and Ptychodus."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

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
    return complete(frames, lambda name: hdf5.read(hdf5.find(file, name)), request)


def _partner(path: Path) -> Path | None:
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
    if (path := request.parameters or _partner(request.path)) is None:
        return recording
    indexes = beside_frames("indexes")
    with reading(path):
        if container(path) == "npz":
            _add_product(recording, Archive(path).get, indexes)
        else:
            with h5py.File(path, "r") as file:
                if "ppX" in file:
                    _add_fold_slice(recording, file)
                else:
                    _add_product(recording, lambda name: _product_entry(file, name), indexes)
    return recording


def _add_fold_slice(recording: Recording, file: h5py.File) -> None:
    columns = [hdf5.read(hdf5.require(file, name)).ravel() for name in ("ppY", "ppX")]
    recording.format, recording.position_unit = "fold_slice", "m"
    recording.positions = np.stack(columns, axis=1).astype(float)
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


def _add_product(recording: Recording, entry: Lookup, frame_indexes: Any) -> None:
    def number(name: str) -> float | None:
        return None if (value := entry(name)) is None else float(np.mean(value)) or None

    y, x = entry("probe_position_y_m"), entry("probe_position_x_m")
    if y is None or x is None:
        raise FileError("it has neither ppX and ppY nor probe_position_x_m and probe_position_y_m.")
    positions, indexes = np.stack([y, x], axis=1).astype(float), entry("probe_position_indexes")
    if frame_indexes is None and len(positions) != recording.frames.shape[0]:
        frame_indexes = np.arange(recording.frames.shape[0])
    if frame_indexes is not None and indexes is not None:
        _, recording.selection, rows = np.intersect1d(frame_indexes, indexes, return_indices=True)
        if not len(rows) or len(np.unique(indexes)) < len(indexes):
            raise FileError("its position indexes are repeated, or match none of the frames'.")
        if unpaired := len(frame_indexes) - len(rows):
            recording.caveats.append(f"Left out {unpaired} frame(s) that have no position.")
        positions = positions[rows]
    recording.format, recording.positions, recording.position_unit = "Ptychodus", positions, "m"
    if (probe := entry("probe")) is not None:
        recording.probe = as_probe(
            probe[0] if probe.ndim == 4 else probe
        )  # the first coherent mode
    pitch = [number(f"object_pixel_{side}_m") for side in ("height", "width")]
    recording.pixel_size = None if None in pitch else pitch
    recording.wavelength = photon_wavelength(number("probe_energy_eV"), "eV")
    recording.distance = number("detector_object_distance_m")
