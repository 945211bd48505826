"""A stack in a NeXus file: NXtomo for projections, and plain NXdata for any other."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..io.files import StrPath, check_writable, shielded, writing
from ..report import FAILED
from ..scan.lazy import open_hdf5
from ..version import __version__
from .stack import Stack

FORMAT = "magpie_est stack"
PROJECTION, INVALID = 0, 3  # NXtomo's image keys
NXTOMO_VERSION = 2.1  # of the paths that the nxtomo package looks under


def is_stack(path: Path) -> bool:
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == FORMAT
    except OSError:
        return False


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Only a stack may ever be replaced, so no slip of the hand destroys a scan or a result."""
    if path.is_file() and not is_stack(path):
        raise FileExistsError(
            f"{path} exists and is not a stack, so it is never replaced. Choose another name."
        )
    check_writable(path, overwrite=overwrite)


def _group(parent: Any, name: str, kind: str, **attributes: Any) -> Any:
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group


def _field(group: Any, name: str, values: Any, units: str, **attributes: Any) -> Any:
    dataset = group.create_dataset(name, data=values)
    dataset.attrs.update(units=units, **attributes)
    return dataset


def _link(group: Any, dataset: Any) -> None:
    dataset.attrs["target"] = dataset.name
    group[dataset.name.rpartition("/")[2]] = dataset


def _write_projections(entry: Any, stack: Stack) -> None:
    entry.attrs.update(definition="NXtomo", version=NXTOMO_VERSION)
    entry["definition"] = "NXtomo"
    instrument, sample = (
        _group(entry, "instrument", "NXinstrument"),
        _group(entry, "sample", "NXsample"),
    )
    detector = _group(instrument, "detector", "NXdetector")
    sample["name"] = "sample"
    phase = _field(detector, "data", stack.phase, "rad", interpretation="image", long_name="phase")
    keys = [INVALID if verdict == FAILED else PROJECTION for verdict in stack.verdicts]
    detector["image_key"] = detector["image_key_control"] = keys
    angles = _field(sample, "rotation_angle", stack.angles, "degree")
    for axis, size in zip("yx", stack.pixel_size or (), strict=False):
        for group in (detector, sample):
            _field(group, f"{axis}_pixel_size", size, "m")
    if stack.energies is not None:
        beam = _group(instrument, "beam", "NXbeam")
        _field(beam, "incident_energy", np.nanmedian(stack.energies) / 1e3, "keV")
    data = _group(entry, "data", "NXdata", signal="data", axes=["rotation_angle", ".", "."])
    for dataset in (phase, angles, detector["image_key"]):
        _link(data, dataset)


def _write_images(entry: Any, stack: Stack) -> None:
    data = _group(entry, "data", "NXdata", signal="optical_density", auxiliary_signals=["phase"])
    _field(data, "optical_density", stack.optical_density, "", interpretation="image")
    _field(data, "phase", stack.phase, "rad", interpretation="image")
    first_axis = "."
    if stack.energies is not None:
        _field(data, "energy", stack.energies, "eV")
        if np.isfinite(stack.energies).all() and np.ptp(stack.energies) > 0:
            first_axis = "energy"
    sizes, units = stack.pixel_size or (1.0, 1.0), "m" if stack.pixel_size else "pixel"
    for axis, size, count in zip("yx", sizes, stack.phase.shape[1:], strict=True):
        _field(data, axis, size * np.arange(count), units)
    data.attrs["axes"] = [first_axis, "y", "x"]


def _write_notes(entry: Any, stack: Stack) -> None:
    process = _group(entry, "process", "NXprocess")
    process["program"], process["version"] = "magpie_est", __version__
    notes = _group(process, "images", "NXcollection")
    for name in ("names", "verdicts", "flags"):
        # A file's name can hold bytes that are no text.
        notes[name] = [os.fsencode(x).decode(errors="replace") for x in getattr(stack, name)]
    _field(notes, "origins", stack.origins, "pixel")
    if stack.reference is not None:
        notes["reference"] = stack.reference


def save_stack(stack: Stack, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a stack to a NeXus file, which appears whole or not at all. Projections are NXtomo.

    Parameters
    ----------
    stack : Stack
    path : path
    overwrite : bool, default False
        Replace an earlier stack. Any other file is never replaced.
    """
    import h5py

    check_destination(path := Path(path), overwrite=overwrite)
    with (
        writing(path, overwrite=overwrite) as temporary,
        shielded(temporary) as stream,
        h5py.File(stream, "w") as file,
    ):
        file.attrs.update(format=FORMAT, NX_class="NXroot", default="entry")
        entry = _group(file, "entry", "NXentry", default="data")
        if stack.angles is None:
            _write_images(entry, stack)
        else:
            _write_projections(entry, stack)
        _write_notes(entry, stack)
