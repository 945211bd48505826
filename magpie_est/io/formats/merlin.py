"""Merlin's .mib files, in which each frame follows its own text header, and their .hdr."""

import glob
import re
from pathlib import Path

import numpy as np

from ...arrays import HostArray
from ..files import FileError, n_bytes
from ..recording import UNKNOWN_ORIENTATION, Joined, Recording, Records, Request

MAGIC = b"MQ1,"
TYPES = {"U01": ">u1", "U08": ">u1", "U16": ">u2", "U32": ">u4"}


def _frames(path: Path, *, is_last: bool) -> Records:
    with path.open("rb") as file:
        fields = file.read(128).decode("latin-1").split(",")
    numbers = [int(x) if x.strip().isdecimal() else 0 for x in fields[2:6]]
    if fields[0] != "MQ1" or len(fields) < 8 or min(numbers) < 1 or numbers[0] < 128:
        raise FileError(f"{path.name} does not start with a Merlin frame header. Copy it again.")
    if (kind := fields[6]) not in TYPES:
        raise FileError(
            f"its frames are of type {kind!r}. Raw Merlin data are not supported: record with "
            "RAW mode off, or convert the file, for example with LiberTEM."
        )
    header, _, width, height = numbers
    count, rest = divmod(path.stat().st_size, header + width * height * int(TYPES[kind][2]))
    if not count or (rest and not is_last):
        raise FileError(f"{path.name} ends within a frame: it is truncated. Copy it again.")
    return Records(path.resolve(), (count, height, width), TYPES[kind], header, magic=MAGIC)


def _numbers(part: Records) -> HostArray:
    """Each header counts its frame. All are read only if the last shows that some were lost."""
    count, size = part.shape[0], part.header + n_bytes(part.shape[1:], part.dtype)
    with part.path.open("rb") as file:

        def number(index: int) -> int:
            file.seek(index * size)
            found = re.match(rb"MQ1,(\d+),", file.read(16))
            return int(found[1]) if found else -1

        if (first := number(0)) + count - 1 == number(count - 1):
            return first + np.arange(count)
        return np.array([number(index) for index in range(count)])


def _settings(path: Path) -> dict[str, int]:
    text = path.read_text("latin-1") if path.is_file() and path.stat().st_size < 2**20 else ""
    return {
        name.strip(): int(n) for name, n in re.findall(r"^([^:\n]+):\s*(\d{1,12})\s*$", text, re.M)
    }


def _numbered(header: Path) -> list[Path]:
    """The files of one scan: the header's name, with a number or without."""
    if (single := header.with_suffix(".mib")).is_file():
        return [single]
    paths = header.parent.glob(f"{glob.escape(header.stem)}*.mib")
    numbers = {p: p.stem.removeprefix(header.stem).lstrip("_") for p in paths}
    return sorted((p for p, n in numbers.items() if n.isdecimal()), key=lambda p: int(numbers[p]))


def read(request: Request) -> Recording:
    path = request.path
    names = (path.stem, path.stem.rstrip("0123456789"), path.stem.rstrip("0123456789").rstrip("_"))
    header = next((h for n in names if (h := path.with_name(f"{n}.hdr")).is_file()), None)
    paths = _numbered(header) if header else [path]
    if path.suffix.lower() != ".hdr" and path not in paths:
        header, paths = None, [path]
    if not paths:
        raise FileError("its .mib file is missing. Put that file beside this one.")
    numbers = [int(digits[0]) for p in paths if (digits := re.search(r"\d+$", p.stem))]
    if len(paths) > 1 and numbers[-1] - numbers[0] + 1 != len(paths):
        raise FileError("a file is missing from its numbered .mib files. Put it beside the others.")
    parts = [_frames(p, is_last=p == paths[-1]) for p in paths]
    if any(part.shape[0] < max(x.shape[0] for x in parts) for part in parts[:-1]):
        raise FileError("one of its numbered .mib files is short of frames. Copy them again.")
    recording = Recording("Merlin", Joined(parts), caveats=[UNKNOWN_ORIENTATION])
    recording.frame_indexes = np.concatenate([_numbers(part) for part in parts])
    last = parts[-1]
    if last.path.stat().st_size % (last.header + n_bytes(last.shape[1:], last.dtype)):
        recording.truncated = last.path
    settings = _settings(header) if header else {}
    total = recording.n_expected = settings.get("Frames in Acquisition (Number)") or None
    row = settings.get("Frames per Trigger (Number)", 0)
    if settings.get("ScanY") and settings.get("ScanX"):
        recording.grid = settings["ScanY"], settings["ScanX"]
    elif total and 1 < row < total and total % row == 0:
        recording.grid = total // row, row
    return recording
