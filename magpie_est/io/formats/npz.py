"""The arrays of an .npz archive, sized up before they are read. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ..files import FileError, check_declared_size, check_fits_in_memory, n_bytes


def read_header(name: str, file: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    version = npy.read_magic(file)
    shape, _, dtype = (
        npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        raise FileError(
            f"{name} holds pickled objects, which are never loaded. Save a plain array."
        )
    return shape, dtype


class Archive:
    def __init__(self, path: Path) -> None:
        self._path = path
        with zipfile.ZipFile(path) as archive:
            self.names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]

    def get(self, name: str) -> Any:
        if name not in self.names:
            return None
        with zipfile.ZipFile(self._path) as archive, archive.open(f"{name}.npy") as file:
            size = n_bytes(*read_header(name, file))
            stored = min(archive.getinfo(f"{name}.npy").compress_size, self._path.stat().st_size)
            check_declared_size(name, size, stored)
            check_fits_in_memory(name, size)
            file.seek(0)
            return np.asarray(npy.read_array(file, allow_pickle=False))
