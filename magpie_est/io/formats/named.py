"""Containers with no fixed layout, whose arrays are known by their names: any HDF5, .npz, .mat."""

from collections.abc import Callable, Collection
from typing import Any

import h5py
import numpy as np

from .. import hdf5
from ..files import FileError
from ..recording import Recording, Request, as_pairs, as_probe
from ..units import metres_per

LENGTHS = ("wavelength", "distance", "detector_pixel", "pixel_size")
USUAL_NAMES = {
    "frames": ("frames", "data", "dp", "patterns", "intensities", "ptychogram"),
    "positions": ("positions", "scan"),
    "x": (),
    "y": (),
    "probe": ("probe",),
    "valid": ("valid",),
    "bad_pixels": ("bad_pixels",),
    "dark": ("dark",),
    "flux": ("flux", "monitor"),
    "spectrum": ("spectrum",),
    "near_field": ("near_field",),
    **{name: (name,) for name in LENGTHS},
}


def assign_roles(names: Collection[str], request: Request) -> dict[str, str]:
    """Which array plays which role: as the user says, and else by its usual name."""
    holds = f"It holds: {', '.join(list(names)[:30]) or 'nothing'}."
    roles = {}
    for role, name in request.datasets.items():
        if role not in USUAL_NAMES:
            raise FileError(
                f"datasets has the role {role!r}; choose from {', '.join(USUAL_NAMES)}."
            )
        if name.strip("/") not in names:
            raise FileError(f"there is no {name!r} to use as {role}. {holds}")
        roles[role] = name.strip("/")
    for role, usual in USUAL_NAMES.items():
        found = [name for name in usual if name in names and name not in roles.values()]
        if role not in roles and len(found) > 1:
            raise FileError(
                f"{' and '.join(found)} could each be the {role}. Choose with datasets=."
            )
        if role not in roles and found:
            roles[role] = found[0]
    if "frames" not in roles:
        raise FileError(f"its frames have no usual name. Pass datasets={{'frames': NAME}}. {holds}")
    if ("x" in roles) != ("y" in roles):
        raise FileError("datasets must name both x and y, or neither.")
    return roles


def assemble(
    kind: str,
    frames: Any,
    roles: dict[str, str],
    read: Callable[[str], Any],
    names: Collection[str],
) -> Recording:
    arrays = {role: read(name) for role, name in roles.items() if role != "frames"}
    recording = Recording(kind, frames, dc="auto")
    if "x" in arrays:
        recording.positions = np.stack([arrays["y"].ravel(), arrays["x"].ravel()], axis=1).astype(
            float
        )
    elif "positions" in arrays:
        recording.positions = as_pairs(roles["positions"], arrays["positions"])
    if "probe" in arrays:
        recording.probe = as_probe(arrays["probe"])
    if "dark" in arrays:
        recording.dark = arrays["dark"].reshape(-1, *arrays["dark"].shape[-2:]).mean(axis=0)
    recording.valid, recording.flux = arrays.get("valid"), arrays.get("flux")
    recording.spectrum = arrays.get("spectrum")
    recording.near_field = bool(np.any(arrays.get("near_field", False)))
    if "bad_pixels" in arrays:
        recording.valid = (arrays["bad_pixels"] == 0) & (arrays.get("valid", 1) > 0)
    if "mask" in names and recording.valid is None:
        recording.caveats.append(
            "Ignored the array 'mask', which could mark good pixels or bad ones. Pass "
            "datasets={'valid': 'mask'} or datasets={'bad_pixels': 'mask'}."
        )
    for name in set(LENGTHS) & set(arrays):
        setattr(recording, name, arrays[name].squeeze().tolist())
    return recording


def read_hdf5(file: h5py.File, request: Request) -> Recording:
    # What lies behind a link is not listed, so look up the names that matter.
    wanted = [
        *request.datasets.values(),
        *(name for usual in USUAL_NAMES.values() for name in usual),
    ]
    names = [n.strip("/") for n in wanted if isinstance(hdf5.find(file, n), h5py.Dataset)]
    names = list(dict.fromkeys([*names, *hdf5.listing(file)]))
    roles = assign_roles(names, request)
    frames = hdf5.stack(hdf5.require(file, roles["frames"]))
    recording = assemble(
        "HDF5", frames, roles, lambda name: hdf5.read(hdf5.require(file, name)), names
    )
    units = {
        hdf5.units(hdf5.require(file, roles[r]), "") for r in ("positions", "x", "y") if r in roles
    }
    if len(units) > 1:
        raise FileError(f"its positions have different units, {sorted(units)}. Pass positions=.")
    for role in set(LENGTHS) & set(roles):
        scale = metres_per(hdf5.units(hdf5.require(file, roles[role]), "m"))
        setattr(recording, role, np.multiply(getattr(recording, role), scale).tolist())
    recording.position_unit = next(iter(units), None) or None
    return recording
