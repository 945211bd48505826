"""TIFF stacks: one file of many pages, or a folder of files in natural order."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import tifffile

from ...arrays import HostArray
from ..files import FileError, check_declared_size, n_bytes
from ..recording import Recording, Request
from . import series


@dataclass
class Pages:
    """The frames of one file, read on demand."""

    path: Path
    shape: tuple[int, ...]
    dtype: Any
    paged: bool  # whether each frame is a page of its own

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        with tifffile.TiffFile(self.path) as file:
            if self.paged:
                return file.asarray(key=range(self.shape[0])[key[0]]).reshape(-1, *self.shape[1:])
            return file.asarray().reshape(self.shape)[key]


def _open(path: Path) -> Pages:
    about = path.stat()
    return _pages(path, about.st_size, about.st_mtime_ns)


@lru_cache(maxsize=2**17)  # a growing folder is listed again and again
def _pages(path: Path, *_version: int) -> Pages:
    with tifffile.TiffFile(path) as file:
        page, n_pages = file.pages.first, len(file.pages)
        if page.axes.endswith("S"):
            raise FileError(f"{path.name} is in colour. Frames must be single-channel counts.")
        frame = (page.imagelength, page.imagewidth)
        shape = file.series[0].shape if len(file.series) == 1 else (n_pages, *page.shape)
        size = n_bytes(shape, page.dtype)
        check_declared_size(path.name, size, path.stat().st_size)
        last = file.pages[-1]
        if (
            max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=True)))
            > path.stat().st_size
        ):
            raise FileError(f"{path.name} is truncated. Copy it again, or remove it.")
        count = size // n_bytes(frame, page.dtype)
        return Pages(path.resolve(), (count, *frame), page.dtype, paged=count == n_pages)


def read(request: Request) -> Recording:
    path = request.path
    paths = series.listed(path, ".tif", ".tiff") if path.is_dir() else [path]
    return series.joined("TIFF", paths, _open, request)
