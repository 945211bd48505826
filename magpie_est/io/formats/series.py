"""A scan that is spread over image files, in the natural order of their names."""

import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import HostArray
from ..files import FileError
from ..recording import Joined, Recording, Request

READERS = {".tif": "tiff", ".tiff": "tiff", ".cbf": "synchrotron", ".edf": "synchrotron"}
PACKED = tuple(kind + packing for kind in (".cbf", ".edf") for packing in (".gz", ".bz2"))
READERS |= dict.fromkeys(PACKED, "synchrotron")
NUMBERED = re.compile(r"(.*?)(\d*)")


def ending(path: Path) -> str:
    """A file's suffix in lower case, with both parts of one such as .edf.gz."""
    both = "".join(path.suffixes[-2:]).lower()
    return both if both in PACKED else path.suffix.lower()


def stem(path: Path) -> str:
    return path.name[: len(path.name) - len(ending(path))]


def split(path: Path) -> tuple[str, int | None]:
    """A file's name before its number, and that number."""
    match = NUMBERED.fullmatch(stem(path))
    return (match[1], int(match[2])) if match and match[2] else (stem(path), None)


def _file_numbers(paths: list[Path]) -> HostArray | None:
    """The one number in which the files' names differ, if there is such a number."""
    names = [re.split(r"(\d+)", stem(path)) for path in paths]
    if len({tuple(name[::2]) for name in names}) != 1:
        return None
    columns = zip(*(map(int, name[1::2]) for name in names), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    return np.array(varying[0]) if len(varying) == 1 else None


def _natural(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def listed(folder: Path, *suffixes: str) -> list[Path]:
    return sorted((p for p in folder.glob("[!.]*") if ending(p) in suffixes), key=_natural)


def joined(
    kind: str, paths: list[Path], open_one: Callable[[Path], Any], request: Request
) -> Recording:
    parts = []
    for path in paths:
        try:
            parts.append(open_one(path))
        except Exception:
            if not (request.growing and parts):
                raise
            break  # it is half written
    recording = Recording(kind, Joined(parts), dc="auto")
    if recording.frames.shape[0] == len(paths):
        recording.frame_indexes = _file_numbers(paths)
    return recording


def read_folder(request: Request) -> Recording:
    suffixes = {ending(path) for path in request.path.glob("[!.]*")}
    if (reader := next((READERS[x] for x in READERS if x in suffixes), None)) is None:
        raise FileError("this folder has no .tif, .tiff, .cbf or .edf files. Name a file instead.")
    return import_module(f".{reader}", __package__).read(request)
