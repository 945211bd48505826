"""Frames that stay in their file until they are read."""

import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import array_api_compat as compat
import numpy as np

from ..arrays import HostArray

# From stored frames and their indices in the store, to counts and which of them are valid.
Prepare = Callable[[HostArray, HostArray], tuple[HostArray, HostArray | None]]


def is_stored(x: Any) -> bool:
    """Whether `x` is a memory map, or an h5py, Zarr or Dask array: anything with chunks."""
    return isinstance(x, np.memmap | LazyFrames) or (
        hasattr(x, "chunks") and hasattr(x, "shape") and not hasattr(x, "values")
    )


def open_hdf5(path: Any) -> Any:
    """Open a file to read, even one that another process is writing, or was when it died."""
    import h5py
    import hdf5plugin  # noqa: F401  (registers the detectors' compression filters)

    options: dict[str, Any] = {"locking": False}  # so that reading never blocks a writer
    while True:
        try:
            return h5py.File(path, "r", **options)
        except OSError as error:
            if "locking" in str(error) and "locking" in options:
                del options["locking"]  # all of a process's handles must agree on that
            elif re.search("already open for write|SWMR", str(error)) and "swmr" not in options:
                options["swmr"] = True  # only now: in this mode HDF5 waits for damage to heal
            else:
                raise


@dataclass
class Hdf5Array:
    """An HDF5 data set by name: unlike h5py's own, it can be sent to another process."""

    filename: str
    name: str
    written: HostArray | None = None  # which frames the file really holds

    def __post_init__(self) -> None:
        self._inode = Path(self.filename).stat().st_ino
        with self.opened() as dataset:
            self._shape, self.dtype, self.chunks = dataset.shape, dataset.dtype, dataset.chunks

    @property
    def shape(self) -> tuple[int, ...]:
        """A live file may have grown since `written` was found."""
        return self._shape if self.written is None else (*self.written.shape, *self._shape[-2:])

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Only for a read: while the file is open without locks, HDF5 refuses the user's own."""
        if Path(self.filename).stat().st_ino != self._inode:
            raise OSError(f"{self.filename} has been replaced since it was loaded. Load it again.")
        with open_hdf5(self.filename) as file:
            yield file[self.name]

    def __getitem__(self, key: Any) -> HostArray:
        with self.opened() as dataset:
            return dataset[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Hdf5Array, (self.filename, self.name, self.written)


def _read_run(source: Any, start: int, stop: int) -> HostArray:
    """Consecutive frames of a stack, whose leading axes count as one."""
    *outer, length = source.shape[:-2]
    parts = []
    for line in range(start // length, (stop - 1) // length + 1):
        run = slice(max(start - line * length, 0), min(stop - line * length, length))
        index = [int(i) for i in np.unravel_index(line, outer)] if outer else []
        parts.append(np.asarray(source[(*index, run)]))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _in_turn(
    first: Prepare | None, second: Prepare, frames: HostArray, indices: HostArray
) -> tuple[HostArray, HostArray | None]:
    frames, valid = (frames, None) if first is None else first(frames, indices)
    frames, also = second(frames, indices)
    return frames, also if valid is None else valid if also is None else valid & also


@dataclass(frozen=True, eq=False)
class LazyFrames:
    """A selection of the frames of a stored stack, each passed through `prepare` when read."""

    source: Any
    frame_shape: tuple[int, ...]
    dtype: Any
    selection: HostArray | None = None  # None is every frame
    prepare: Prepare | None = None
    ndim = 3

    @classmethod
    def of(cls, source: Any, prepare: Prepare | None = None) -> "LazyFrames":
        if isinstance(source, LazyFrames):
            return source
        if prepare is None:
            return cls(source, tuple(source.shape[-2:]), np.dtype(source.dtype))
        sample, _ = prepare(_read_run(source, 0, 1), np.arange(1))
        return cls(source, sample.shape[1:], sample.dtype, None, prepare)

    def __len__(self) -> int:
        return math.prod(self.source.shape[:-2]) if self.selection is None else len(self.selection)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.frame_shape)

    @property
    def frames_per_chunk(self) -> int:
        """How many frames the store decodes at a time."""
        chunks = getattr(self.source, "chunksize", None) or getattr(self.source, "chunks", None)
        return int(chunks[-3]) if chunks else 1

    def frames_per_read(self, pixels: int) -> int:
        """About `pixels` worth of frames, in whole chunks unless those are enormous."""
        size, chunk = max(1, pixels // math.prod(self.frame_shape)), self.frames_per_chunk
        return min(-(-size // chunk) * chunk, 64 * size)

    def stored_indices(self, indices: HostArray) -> HostArray:
        return indices if self.selection is None else self.selection[indices]

    def select(self, indices: HostArray) -> "LazyFrames":
        return replace(self, selection=self.stored_indices(indices))

    def then(self, step: Prepare) -> "LazyFrames":
        """The same frames, passed through `step` as well. It keeps their shape."""
        return replace(self, prepare=partial(_in_turn, self.prepare, step))

    def read(self, indices: HostArray) -> tuple[HostArray, HostArray | None]:
        """The frames, and which of their pixels are valid (None for all)."""
        wanted, inverse = np.unique(self.stored_indices(indices), return_inverse=True)
        if compat.is_dask_array(self.source):
            frames = np.asarray(self.source.reshape(-1, *self.source.shape[-2:])[wanted])
        elif hasattr(self.source, "pick"):  # each of its reads costs much, however few the frames
            frames = self.source.pick(wanted)
        else:
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
            is_ours = isinstance(self.source, Hdf5Array)
            with self.source.opened() if is_ours else nullcontext(self.source) as source:
                parts = [_read_run(source, int(run[0]), int(run[-1]) + 1) for run in runs]
            frames = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if not np.array_equal(inverse, np.arange(len(indices))):
            frames = frames[inverse]
        return (frames, None) if self.prepare is None else self.prepare(frames, wanted[inverse])

    def __getitem__(self, key: Any) -> HostArray:
        first, *rest = key if isinstance(key, tuple) else (key,)
        indices = np.arange(len(self))[first]
        frames = self.read(np.atleast_1d(indices))[0]
        return frames[(slice(None) if np.ndim(indices) else 0, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        return np.asarray(self[:], dtype=dtype)

    def __getstate__(self) -> dict[str, Any]:
        h5py, source = sys.modules.get("h5py"), self.source
        if h5py is not None and isinstance(source, h5py.Dataset):
            source = Hdf5Array(source.file.filename, source.name)
        return {**vars(self), "source": source}
