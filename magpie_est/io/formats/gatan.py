"""DigitalMicrograph's DM3 and DM4: a tree of tags, of which one holds the frames.

The libraries that read both versions are under the GPL, or load the frames whole.
"""

import math
import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ..files import FileError
from ..recording import Interleaved, Recording, Records, Request
from ..units import inverse_metres_per
from .datacubes import RADIANS, Axis, calibrated

NUMBERS = dict(zip(range(2, 13), "hiHIfd?bbqQ", strict=True))  # by the code of a tag's type
STRUCT, STRING, ARRAY, GROUP = 15, 18, 20, 20
PIXELS = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8"}
LONGEST_TEXT, DEEPEST = 256, 64


class Block(NamedTuple):
    """An array that is left in the file."""

    offset: int
    size: int


class Tags:
    """The tree's own numbers are big-endian, and twice as long in DM4."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.size = file, file.seek(0, 2)
        file.seek(0)
        self.count = ">Q" if self.next(">I") == 4 else ">I"
        self.next(self.count)
        self.order = "<" if self.next(">I") else ">"

    def next(self, layout: str) -> Any:
        if len(raw := self.file.read(size := struct.calcsize(layout))) < size:
            raise FileError("it ends within its tags: it is truncated. Copy it again.")
        return struct.unpack(layout, raw)[0]

    def value(self, name: str) -> Any:
        if self.next("4s") != b"%%%%":
            raise FileError("its tags are damaged. Copy it again.")
        kind, *info = (self.next(self.count) for _ in range(self.next(self.count)))
        if kind in NUMBERS:
            return self.next(self.order + NUMBERS[kind])
        if kind == STRING:
            return self.next(f"{min(info[0], self.size)}s").decode("latin-1")
        if kind == STRUCT:
            fields, length = info[3::2], 1
        else:
            fields, length = info[4:-1:2] if info[0] == STRUCT else info[:1], info[-1]
        size = length * struct.calcsize("=" + "".join(NUMBERS[field] for field in fields))
        if (kind, fields) == (ARRAY, [4]) and name != "Data" and length <= LONGEST_TEXT:
            return self.next(f"{size}s").decode(
                f"utf-16-{'le' if self.order == '<' else 'be'}", "replace"
            )
        return Block(self.file.seek(min(size, self.size), 1) - size, size)

    def group(self, depth: int = 0) -> dict[Any, Any]:
        """Tags without a name go by their number."""
        if depth > DEEPEST:
            raise FileError("its tags are damaged. Copy it again.")
        self.next("2s")
        tags = {}
        for index in range(self.next(self.count)):
            kind, name = self.next("B"), self.next(f"{self.next('>H')}s").decode("latin-1")
            if self.count == ">Q":
                self.next(self.count)
            tags[name or index] = self.group(depth + 1) if kind == GROUP else self.value(name)
        return tags


def _at(tags: Any, *names: Any) -> Any:
    for name in names:
        tags = tags.get(name) if isinstance(tags, dict) else None
    return tags


def _has_frames_last(image: dict[str, Any], axes: list[Axis]) -> bool:
    """Older versions store a scanned image for each detector pixel in turn."""
    on_detector = [x.unit in RADIANS or bool(inverse_metres_per(x.unit)) for x in axes]
    if on_detector[0] != on_detector[-1]:
        return on_detector[0]
    about = _at(image, "ImageTags", "Meta Data") or {}
    is_scan = about.get("Format") == "Diffraction image" and len(axes) == 4
    return is_scan and not int(about.get("Data Order Swapped", 0))


def read(request: Request) -> Recording:
    with request.path.open("rb") as file:
        tree = (tags := Tags(file)).group()
    images = (tree.get("ImageList") or {}).values()
    stacks = [x for x in images if len(_at(x, "ImageData", "Dimensions") or ()) in (3, 4)]
    if len(stacks) != 1:
        raise FileError(f"it holds {len(stacks)} stacks of frames. Save the scan by itself.")
    stored = (image := stacks[0])["ImageData"]
    if (kind := PIXELS.get(stored["DataType"])) is None:
        raise FileError("its frames are complex or in colour. They must be real intensities.")
    shape = list(stored["Dimensions"].values())[::-1]
    if math.prod(shape) * np.dtype(kind).itemsize != stored["Data"].size:
        raise FileError(f"its data are not of its shape, {shape}. Copy it again.")
    scales = [_at(stored, "Calibrations", "Dimension", i) or {} for i in range(len(shape))]
    axes = [Axis(x.get("Scale", 0), str(x.get("Units"))) for x in scales[::-1]]
    layout = Records
    if _has_frames_last(image, axes):
        layout, shape, axes = Interleaved, shape[2:] + shape[:2], axes[2:] + axes[:2]
    *grid, height, width = shape
    frames = layout(
        request.path.resolve(),
        (math.prod(grid), height, width),
        tags.order + kind,
        offset=stored["Data"].offset,
    )
    voltage = _at(image, "ImageTags", "Microscope Info", "Voltage")
    recording = calibrated("DigitalMicrograph", frames.checked(), axes, voltage)
    recording.dc = "center"
    recording.grid = (grid[0], grid[1]) if len(grid) == 2 else None
    return recording
