"""Zarr, in a folder or a zip: abTEM's, HyperSpy's, a bare array, or arrays known by their names."""

import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import HostArray
from ..files import FileError, check_declared_size, check_fits_in_memory, n_bytes
from ..recording import Recording, Request
from . import datacubes, named

MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_store(path: Path) -> bool:
    if path.is_dir():
        return any((path / mark).is_file() for mark in MARKS)
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return not set(MARKS).isdisjoint(archive.namelist())


@dataclass
class Stack:
    """An array, in which frames that were never written read as zeros."""

    array: Any

    def __post_init__(self) -> None:
        self.shape, self.dtype, self.chunks = self.array.shape, self.array.dtype, self.array.chunks
        self.written = np.ones(self.shape[:-2], bool)

    def __getitem__(self, key: Any) -> HostArray:
        return self.array[key]


def _refuse_pickles(path: Path) -> None:
    """A store can name a codec that unpickles."""
    root: Any = path if path.is_dir() else zipfile.Path(path)
    places = [root]
    while places:
        place = places.pop()
        notes = [
            x for name in (".zarray", "zarr.json", ".zmetadata") if (x := place / name).is_file()
        ]
        if any(re.search(rb'"(numcodecs\.)?pickle"', note.read_bytes()) for note in notes):
            raise FileError("it holds pickled objects, which are never loaded. Save plain arrays.")
        if not (place / ".zarray").is_file() and place.name != "c":  # those hold only chunks
            places += [child for child in place.iterdir() if child.is_dir()]


def _checked(array: Any, stored: int) -> Any:
    codecs = str(array.metadata.to_dict()).lower()
    if np.dtype(array.dtype).kind not in "biufc" or "pickle" in codecs:
        raise FileError(f"{array.name} holds pickled or other objects, which are never loaded.")
    check_declared_size(array.name, n_bytes(array.shape, array.dtype), stored)
    check_declared_size(f"a chunk of {array.name}", n_bytes(array.chunks, array.dtype), stored)
    return array


def read(request: Request) -> Recording:
    try:
        import zarr
    except ImportError:
        raise ImportError(f"{request.path} is a Zarr store. Install magpie_est[zarr].") from None
    if int(zarr.__version__.split(".")[0]) < 3:
        raise ImportError(
            f"{request.path} needs Zarr 3, but {zarr.__version__} is installed. "
            "Install magpie_est[zarr], which reads older stores too."
        )
    path = request.path
    stored = sum(p.stat().st_size for p in (path.rglob("*") if path.is_dir() else [path]))
    _refuse_pickles(path)
    root = zarr.open(
        str(path) if path.is_dir() else zarr.storage.ZipStore(path, mode="r"), mode="r"
    )

    def stack(array: Any) -> Stack:
        return Stack(_checked(array, stored))

    def whole(name: str) -> HostArray:
        array = _checked(root[name], stored)
        check_fits_in_memory(name, n_bytes(array.shape, array.dtype))
        return np.asarray(array[...])

    if isinstance(root, zarr.Array):
        return Recording("Zarr", stack(root), dc="auto")
    if not request.datasets and "metadata0" in root.attrs:
        return datacubes.read_abtem(stack(root["array0"]), root.attrs["metadata0"])
    if not request.datasets and datacubes.is_hyperspy(root):
        return datacubes.read_hyperspy(root, stack)
    names = [n for n, item in root.members(max_depth=None) if isinstance(item, zarr.Array)]
    roles = named.assign_roles(names, request)
    return named.assemble("Zarr", stack(root[roles["frames"]]), roles, whole, names)
