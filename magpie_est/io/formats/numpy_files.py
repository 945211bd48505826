"""NumPy's .npy and .npz."""

from pathlib import Path

import numpy as np

from ..files import FileError, n_bytes
from ..recording import Recording, Request
from . import named, pairs
from .npz import Archive, read_header


def map_npy(path: Path) -> np.memmap:
    with path.open("rb") as file:
        size = n_bytes(*read_header("it", file))
    if size > (stored := path.stat().st_size):
        raise FileError(
            f"it declares {size} bytes but has {stored}: it is truncated. Copy it again."
        )
    return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npy(request: Request) -> Recording:
    return Recording("NumPy", map_npy(request.path), dc="auto")


def read_npz(request: Request) -> Recording:
    archive = Archive(request.path)
    if {"patterns", "indexes"} <= set(archive.names) and not request.datasets:
        return pairs.complete(archive.get("patterns"), archive.get, request)
    roles = named.assign_roles(archive.names, request)
    return named.assemble("NumPy", archive.get(roles["frames"]), roles, archive.get, archive.names)
