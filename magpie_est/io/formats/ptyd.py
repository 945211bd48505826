"""PtyPy's prepared data, .ptyd."""

from typing import Any

import h5py
import numpy as np

from .. import hdf5
from ..files import FileError
from ..recording import Joined, Recording, Request, as_pairs
from ..units import photon_wavelength


def matches(file: h5py.File) -> bool:
    return "meta" in file and "chunks" in file


def _filled(group: h5py.Group, *names: str) -> Any:
    """The first data set that is neither empty nor PtyPy's stand-in for None."""
    for name in names:
        item = hdf5.find(group, name)
        if item is not None and item.size and hdf5.text(item.attrs.get("type")) != "None":
            return item
    return None


def read(file: h5py.File, request: Request) -> Recording:
    chunks = [hdf5.require(file, f"chunks/{name}") for name in sorted(file["chunks"], key=int)]
    if not chunks:
        raise FileError("it has no chunks of frames. Let PtyPy finish preparing it.")
    frames = Joined([hdf5.stack(hdf5.require(chunk, "data")) for chunk in chunks])
    positions = [as_pairs("positions", hdf5.read(hdf5.require(c, "positions"))) for c in chunks]
    weights = [_filled(chunk, "weights") for chunk in chunks]
    valid = hdf5.read(_filled(file, "info/weight2d", "meta/weight2d", "common/weight2d"))
    if any(own is not None for own in weights):
        shared = True if valid is None else valid > 0
        valid = Joined(
            [
                np.broadcast_to(shared, part.shape) if own is None else hdf5.stack(own)
                for own, part in zip(weights, frames.parts, strict=True)
            ]
        )
    center = hdf5.read(_filled(file, "meta/center"))
    return Recording(
        format="PtyPy",
        frames=frames,
        positions=np.concatenate(positions),
        position_unit="m",
        valid=valid,
        # An odd frame's middle may be stored as shape / 2.
        center=None if center is None else tuple(np.ceil(np.broadcast_to(center, 2) - 0.5)),
        wavelength=photon_wavelength(hdf5.number(_filled(file, "meta/energy")), "keV"),
        distance=hdf5.number(_filled(file, "meta/distance")),
        detector_pixel=hdf5.read(_filled(file, "meta/psize")),
    )
