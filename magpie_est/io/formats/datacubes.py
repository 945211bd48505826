"""Four-dimensional electron data with calibrated axes: py4DSTEM's EMD, HyperSpy and abTEM."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

from ...probes import electron_wavelength
from .. import hdf5
from ..files import FileError
from ..recording import UNKNOWN_ORIENTATION, Recording
from ..units import PIXELS, inverse_metres_per, length_unit, metres_per

RADIANS = {"rad": 1.0, "mrad": 1e-3}
PRISMATIC = "4DSTEM_simulation"
PRISMATIC_SETTINGS = "metadata/metadata_0/original/simulation_parameters"


class Axis(NamedTuple):
    step: float
    unit: str


def calibrated(
    kind: str, frames: Any, axes: Sequence[Axis], voltage: float | None = None
) -> Recording:
    """A recording with whatever its axes say in units that make sense for them."""
    recording = Recording(kind, frames, dc="auto", caveats=[UNKNOWN_ORIENTATION])
    recording.wavelength = electron_wavelength(voltage) if voltage else None
    if len(axes) not in (3, 4) or not all(0 < abs(x.step) < math.inf for x in axes[-2:]):
        return recording
    scan, axes = axes[:-2], axes[-2:]
    is_length = [
        0 < abs(x.step) < math.inf and length_unit(x.unit) not in (None, PIXELS) for x in scan
    ]
    if is_length == [True, True]:
        recording.scan_step = [abs(axis.step) * metres_per(axis.unit) for axis in scan]
    inverse = [abs(axis.step) * (inverse_metres_per(axis.unit) or 0) for axis in axes]
    if all(inverse):
        recording.pixel_size = [
            1 / (n * x) for n, x in zip(frames.shape[-2:], inverse, strict=True)
        ]
    elif all(axis.unit in RADIANS for axis in axes):  # an angle is a pitch at 1 m
        recording.distance = 1.0
        recording.detector_pixel = [abs(axis.step) * RADIANS[axis.unit] for axis in axes]
    return recording


def _only(names: list[str]) -> str:
    if len(names) != 1:
        found = f"several stacks of frames: {', '.join(names)}" if names else "no stack of frames"
        raise FileError(f"it holds {found}. Pass datasets={{'frames': NAME}}.")
    return names[0]


def is_emd(file: h5py.File) -> bool:
    is_old = "4DSTEM_experiment" in file or PRISMATIC in file
    return hdf5.text(file.attrs.get("emd_group_type")) == "file" or is_old


def read_emd(file: h5py.File, name: str | None = None) -> Recording:
    caveats, voltage = [], None
    if name is None:
        shapes = hdf5.listing(file).items()
        names = [n for n, x in shapes if len(x) == 4 and n.endswith(("/data", "/datacube"))]
        if len(names) > 1 and len({re.sub(r"depth\d+", "", n) for n in names}) == 1:
            caveats.append(
                f"It has frames from {len(names)} depths, and the deepest are used. For others, "
                f"pass datasets={{'frames': {min(names)!r}}}."
            )
            names = [max(names)]
        name = _only(names)
    frames, axes = hdf5.require(file, name), []
    for index in range(4):
        axis = hdf5.find(frames.parent, f"dim{index + ('dim0' not in frames.parent)}")
        values = np.ravel(hdf5.read(axis)) if axis is not None else np.zeros(0)
        step = float(values[1] - values[0]) if len(values) > 1 and values.dtype.kind in "iuf" else 0
        axes.append(Axis(step, hdf5.units(axis, "").strip("[]").replace("_", "") if step else ""))
    known = hdf5.find(file, f"{name.split('/')[0]}/metadatabundle/calibration")
    for space, places in (("R", (0, 1)), ("Q", (2, 3))) if known is not None else ():
        size, unit = (hdf5.find(known, f"{space}_pixel_{part}") for part in ("size", "units"))
        if size is not None and length_unit(hdf5.text(unit)) != PIXELS:
            for place in places:
                axes[place] = Axis(hdf5.number(size) or 0, hdf5.text(unit))
    if (run := hdf5.find(file, f"{PRISMATIC}/{PRISMATIC_SETTINGS}")) is not None:
        voltage = 1e3 * float(run.attrs.get("E", 0))
        # Its settings are in angstroms, and it labels the same numbers as nanometres.
        if axes[0].unit == "nm" and np.isclose(axes[0].step, run.attrs.get("rx", 0), rtol=0.1):
            axes = [Axis(x.step, x.unit.replace("nm", "A")) for x in axes]
            caveats.append("Prismatic's axes say nm, but hold angstroms, and are taken so.")
    recording = calibrated("EMD", hdf5.stack(frames), axes, voltage)
    recording.caveats += caveats
    return recording


def is_hyperspy(root: Any) -> bool:
    return hdf5.text(root.attrs.get("file_format")) == "HyperSpy" or "Experiments" in root


def read_hyperspy(root: Any, stack: Any, name: str | None = None) -> Recording:
    """`root` is an HDF5 or a Zarr group, and `stack` makes frames of one of its arrays."""
    experiments = root["Experiments"]
    names = [n for n in experiments if "data" in experiments[n] and experiments[n]["data"].ndim > 2]
    signal, axes = root[(name or _only([f"Experiments/{n}/data" for n in names]))[:-5]], []
    for index in range(signal["data"].ndim):
        about = signal[f"axis-{index}"].attrs if f"axis-{index}" in signal else {}
        axes.append(Axis(float(about.get("scale", 0)), hdf5.text(about.get("units"))))
    place, kilovolts = "metadata/Acquisition_instrument/TEM", None
    if place in signal:
        kilovolts = signal[place].attrs.get("beam_energy")
    return calibrated("HyperSpy", stack(signal["data"]), axes, kilovolts and 1e3 * float(kilovolts))


def add_axes(recording: Recording, file: h5py.File, name: str) -> None:
    """The calibration that lies beside frames which the user has named."""
    if is_emd(file):
        cube = read_emd(file, name)
    elif re.fullmatch("Experiments/[^/]+/data", name):
        cube = read_hyperspy(file, hdf5.stack, name)
    else:
        return
    for field in ("scan_step", "wavelength", "distance", "detector_pixel", "pixel_size"):
        if getattr(recording, field) is None:
            setattr(recording, field, getattr(cube, field))
    recording.caveats += cube.caveats


def read_abtem(frames: Any, about: Mapping[str, Any]) -> Recording:
    found = about.get("axes", {})
    found = list(found.values() if isinstance(found, Mapping) else found)
    axes = [Axis(float(x.get("sampling", 0)), str(x.get("units"))) for x in found]
    recording = calibrated("abTEM", frames, axes, about.get("energy"))
    recording.caveats.clear()
    if found:
        recording.dc = "center" if found[-1].get("fftshift", True) else "corner"
    return recording
