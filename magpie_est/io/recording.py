"""What readers are asked, what they return, and views of stored frames that they build it from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..arrays import HostArray
from .files import FileError, n_bytes


@dataclass(frozen=True)
class Request:
    path: Path
    datasets: Mapping[str, str] = field(default_factory=dict)
    parameters: Path | None = None  # the other file of a pair
    n_frames: int | None = None  # known where the user gave the positions
    growing: bool = False  # whether its writer may still be at work


@dataclass
class Recording:
    """A file's content in our conventions, with its frames not yet read. None is "not stored"."""

    format: str
    frames: Any  # has a shape (..., h, w) and a dtype, and can be sliced along its leading axes
    selection: HostArray | None = None  # the frames that have positions
    positions: HostArray | None = None  # (row, column)
    position_unit: str | None = None
    probe: HostArray | None = None
    valid: Any = None  # positive at good pixels; (h, w), or a stack like `frames`
    dark: HostArray | None = None
    efficiency: HostArray | None = None
    dc: str = "center"
    center: tuple[float, float] | None = None
    nominal_center: tuple[float, float] | None = None  # for a crop, if the frames bear it out
    cutoff: float | None = None  # the count from which a pixel has overflowed
    wavelength: float | None = None
    distance: float | None = None
    detector_pixel: Any = None
    pixel_size: Any = None
    near_field: bool = False
    focus_distance: float | None = None
    surface_tilt: Any = None
    position_axes: str = "stage"  # along a tilted surface, or "laboratory": across the beam
    crystal_tilt: Any = None
    spectrum: Any = None
    point_spread: Any = None
    flux: HostArray | None = None  # for each stored frame
    grid: tuple[int, int] | None = None  # of a raster whose frames are stored one after another
    grid_is_guessed: bool = False
    columns_first: bool = False  # a raster stored as (nx, ny, h, w)
    lattice: HostArray | None = None  # positions in steps, where the scan is no plain raster
    scan_step: Any = None
    frame_indexes: HostArray | None = None  # numbers that survive the loss of some frames
    position_indexes: HostArray | None = None  # and of some positions
    n_expected: int | None = None  # frames, where a header says so
    truncated: Path | None = None  # a file that ends within a frame
    caveats: list[str] = field(default_factory=list)


UNKNOWN_ORIENTATION = (
    "This format does not say how the scan's axes lie on the detector. If the image is poor, "
    "use calibrate or find_orientation. magpie reconstruct checks it by itself."
)


@dataclass
class Turned:
    """A stack whose frames are transposed, and then sliced, as they are read."""

    source: Any
    transpose: bool = False
    rows: slice = field(default_factory=lambda: slice(None))
    columns: slice = field(default_factory=lambda: slice(None))

    def __post_init__(self) -> None:
        *leading, height, width = self.source.shape
        if self.transpose:
            height, width = width, height
        self.shape = (*leading, len(range(height)[self.rows]), len(range(width)[self.columns]))
        self.dtype, self.chunks = self.source.dtype, getattr(self.source, "chunks", None)
        self.written = getattr(self.source, "written", None)

    def __getitem__(self, key: Any) -> HostArray:
        frames = np.asarray(self.source[key])
        return (frames.swapaxes(-2, -1) if self.transpose else frames)[..., self.rows, self.columns]


@dataclass
class Joined:
    """Stacks of shape (n, h, w), one after the other."""

    parts: Sequence[Any]

    def __post_init__(self) -> None:
        shapes = {tuple(part.shape[1:]) for part in self.parts}
        if len(shapes) != 1 or len(self.parts[0].shape) != 3:
            raise FileError(f"its frames must all have one 2-D shape; found {sorted(shapes)}.")
        self._starts = np.cumsum([0, *(part.shape[0] for part in self.parts)])
        self.shape = (int(self._starts[-1]), *shapes.pop())
        self.dtype = np.result_type(*{part.dtype for part in self.parts})
        self.chunks = getattr(self.parts[0], "chunks", None)
        self.written = None
        if all(getattr(part, "written", None) is not None for part in self.parts):
            self.written = np.concatenate([part.written for part in self.parts])

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        start, stop, _ = key[0].indices(self.shape[0])
        first, last = np.searchsorted(self._starts, [start, stop - 1], side="right") - 1
        return np.concatenate(
            [
                self.parts[i][(slice(max(start - self._starts[i], 0), stop - self._starts[i]),)]
                for i in range(first, last + 1)
            ]
        )


@dataclass
class FramesLast:
    """A stack that is stored as (h, w, N)."""

    source: Any

    def __post_init__(self) -> None:
        height, width, count = self.source.shape
        self.shape, self.dtype = (count, height, width), self.source.dtype

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        return np.moveaxis(np.asarray(self.source[:, :, key[0]]), -1, 0)


@dataclass
class Records:
    """Frames end to end in a plain file, each between a header and a footer of fixed size."""

    path: Path
    shape: tuple[int, int, int]
    stored_dtype: str
    header: int = 0
    footer: int = 0
    magic: bytes = b""  # with which each header starts
    offset: int = 0  # of the first frame

    def __post_init__(self) -> None:
        self.dtype = np.dtype(self.stored_dtype).newbyteorder("=")

    def checked(self) -> Self:
        size = self.offset + n_bytes(self.shape, self.dtype)
        if min(self.offset, *self.shape) < 0 or size > self.path.stat().st_size:
            raise FileError(
                f"it declares frames of {self.shape}, but has only {self.path.stat().st_size} "
                "bytes: it is truncated. Copy it again."
            )
        return self

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        start, stop, _ = key[0].indices(self.shape[0])
        pixels = self.shape[1] * self.shape[2] * self.dtype.itemsize
        size = self.header + pixels + self.footer
        raw = np.fromfile(
            self.path, np.uint8, (stop - start) * size, offset=self.offset + start * size
        )
        raw = raw.reshape(stop - start, size)
        if (raw[:, : len(self.magic)] != np.frombuffer(self.magic, np.uint8)).any():
            raise FileError(f"{self.path.name} is damaged near frame {start}. Copy it again.")
        frames = np.ascontiguousarray(raw[:, self.header : self.header + pixels])
        return frames.view(self.stored_dtype).reshape(-1, *self.shape[1:]).astype(self.dtype)


class Interleaved(Records):
    """Frames in a plain file of shape (h, w, N), so that each is spread over all of it."""

    def pick(self, indices: HostArray) -> HostArray:
        count, height, width = self.shape
        frames = np.empty((len(indices), height, width), self.dtype)
        for row in range(height):  # what has been mapped counts as memory until it is let go
            start = self.offset + row * n_bytes((width, count), self.dtype)
            line = np.memmap(self.path, self.stored_dtype, "r", start, (width, count))
            frames[:, row] = line[:, indices].T
        return frames

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        return self.pick(np.arange(*key[0].indices(self.shape[0])))


def as_pairs(name: str, values: HostArray) -> HostArray:
    """Positions as (N, 2), from that, (2, N) or a raster (..., 2)."""
    values = np.asarray(values, dtype=float)
    while values.ndim > 2 and values.shape[0] == 1:
        values = values[0]
    if values.ndim >= 2 and values.shape[-1] == 2:
        return values.reshape(-1, 2)
    if values.ndim == 2 and values.shape[0] == 2:
        return values.T
    raise FileError(f"{name} must hold (row, column) pairs; its shape is {values.shape}.")


def as_probe(values: HostArray) -> HostArray:
    """A probe without its leading axes of length 1."""
    modes = [n for n in values.shape[:-2] if n != 1]
    return values.reshape(*modes, *values.shape[-2:])
