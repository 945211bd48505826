"""A scan that is spread over image files, in the natural order of their names."""

import re
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..files import FileError
from ..recording import Joined, Recording, Request

READERS = {".tif": "tiff", ".tiff": "tiff", ".cbf": "synchrotron", ".edf": "synchrotron"}
NUMBERED = re.compile(r"(.*?)(\d*)")


def split(path: Path) -> tuple[str, int | None]:
    """A file's name before its number, and that number."""
    match = NUMBERED.fullmatch(path.stem)
    return (match[1], int(match[2])) if match and match[2] else (path.stem, None)


def _natural(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def listed(folder: Path, *suffixes: str) -> list[Path]:
    return sorted((p for p in folder.glob("[!.]*") if p.suffix.lower() in suffixes), key=_natural)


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
    stems, numbers = zip(*map(split, paths), strict=True)
    if len(set(stems)) == 1 and None not in numbers and recording.frames.shape[0] == len(paths):
        recording.frame_indexes = np.array(numbers)
    return recording


def read_folder(request: Request) -> Recording:
    suffixes = {path.suffix.lower() for path in request.path.glob("[!.]*")}
    if (reader := next((READERS[x] for x in READERS if x in suffixes), None)) is None:
        raise FileError("this folder has no .tif, .tiff, .cbf or .edf files. Name a file instead.")
    return import_module(f".{reader}", __package__).read(request)
