"""NeXus whose groups lack CXI's suffixes, as NX-cxi-ptycho and beamlines write it."""

from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from .. import hdf5
from ..headings import axis_pairs
from ..recording import UNKNOWN_ORIENTATION, Recording, Request
from ..units import metres_per
from . import named

ENTRIES = ("entry_1", "entry", "entry1")


def _entry(file: h5py.File) -> str | None:
    return next((name for name in ENTRIES if f"{name}/instrument/detector" in file), None)


def matches(file: h5py.File) -> bool:
    entry = _entry(file)
    has_usual_names = any(
        isinstance(file.get(name), h5py.Dataset) for name in named.USUAL_NAMES["frames"]
    )
    return (
        entry is not None and not has_usual_names and "data" in file[f"{entry}/instrument/detector"]
    )


def _positions(sample: Any) -> Any:
    """(y, x) in metres, from the two motors whose names say so."""
    motors = {}
    for key in sample if isinstance(sample, h5py.Group) else ():
        if isinstance(motor := sample.get(key), h5py.Group):
            values = hdf5.find(motor, "value", "raw_value")
            if values is not None and values.size > 1:
                motors[hdf5.text(hdf5.find(motor, "name")) or key] = values
    if len(pairs := axis_pairs(list(motors))) != 1:
        return None
    y, x = (list(motors.values())[i] for i in pairs[0])
    columns = [hdf5.read(v).ravel().astype(float) * metres_per(hdf5.units(v, "m")) for v in (y, x)]
    return np.stack(columns, axis=1)


def read(file: h5py.File, request: Request) -> Recording:
    entry = file[_entry(file)]

    def instrument(*names: str) -> Any:
        return hdf5.find(entry, *(f"instrument/{name}" for name in names))

    pitch = [hdf5.length(instrument(f"detector/{axis}_pixel_size")) for axis in "yx"]
    mask = hdf5.read(instrument("detector/pixel_mask"))
    energy = instrument(
        "beam/energy", "beam/incident_beam_energy", "beam/incident_energy", "monochromator/energy"
    )
    recording = Recording(
        "NeXus",
        hdf5.stack(instrument("detector/data")),
        positions=_positions(hdf5.find(entry, "sample")),
        position_unit="m",
        valid=None if mask is None else mask == 0,
        dc="auto",
        wavelength=hdf5.wavelength(energy),
        distance=hdf5.length(instrument("detector/distance")),
        detector_pixel=None if None in pitch else pitch,
        flux=hdf5.read(hdf5.find(entry, "monitor/data", "instrument/monitor/data")),
        caveats=[UNKNOWN_ORIENTATION],
    )
    if recording.positions is None and "positions" in file:
        frames = {"frames": f"{_entry(file)}/instrument/detector/data"}
        plain = named.read_hdf5(file, replace(request, datasets=frames))
        recording.positions, recording.position_unit = plain.positions, plain.position_unit
        recording.probe = plain.probe
    return recording
