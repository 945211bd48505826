"""Lists of counted electrons, as stempy stores them for the 4D Camera."""

import math
from dataclasses import dataclass

import h5py
import numpy as np

from ...arrays import HostArray
from ...scan.lazy import Hdf5Array
from .. import hdf5
from ..files import FileError
from ..recording import UNKNOWN_ORIENTATION, Recording, Request


@dataclass
class Events:
    """Frames that are summed, when they are read, from lists of the pixels that were hit."""

    lists: Hdf5Array
    owners: HostArray  # the frame that each list belongs to
    shape: tuple[int, int, int]
    dtype = np.dtype(np.uint32)

    def __post_init__(self) -> None:
        self._order = np.argsort(self.owners, kind="stable")
        self._sorted = self.owners[self._order]

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        start, stop, _ = key[0].indices(self.shape[0])
        rows = np.sort(self._order[slice(*np.searchsorted(self._sorted, [start, stop]))])
        frames = np.zeros((stop - start, math.prod(self.shape[1:])), self.dtype)
        for owner, hits in zip(
            self.owners[rows], self.lists[rows] if len(rows) else (), strict=True
        ):
            if hits.min(initial=0) < 0 or hits.max(initial=0) >= frames.shape[1]:
                raise FileError(
                    f"frame {owner} has an electron beyond the detector. Copy it again."
                )
            np.add.at(frames[owner - start], hits, np.uint32(1))
        return frames.reshape(-1, *self.shape[1:])


def matches(file: h5py.File) -> bool:
    return "electron_events" in file


def read(file: h5py.File, request: Request) -> Recording:
    lists, places = (
        hdf5.require(file, f"electron_events/{x}") for x in ("frames", "scan_positions")
    )
    grid = int(places.attrs["Ny"]), int(places.attrs["Nx"])
    stored = hdf5.stack(lists)  # first, since it checks the size that they declare
    count, owners = math.prod(grid), hdf5.read(places).astype(np.int64)
    is_even = min(grid) > 0 and file.attrs.get("version", 1) >= 3 and len(lists) % count == 0
    numbers_the_lists = is_even and len(owners) == len(lists)
    limit = len(lists) if numbers_the_lists else count
    if len(beyond := owners[(owners < 0) | (owners >= limit)]):
        raise FileError(
            f"it has electrons at scan position {beyond[0]}, beyond its scan of {grid}. "
            "Copy it again."
        )
    if is_even and len(lists):
        owners = np.arange(len(lists)) // (len(lists) // count)
    if len(owners) != len(lists) or count > 1000 * len(lists):
        raise FileError(
            f"it has {len(lists)} lists of electrons for a scan of {grid}. Copy it again."
        )
    # Unlike the scan's, a frame's Nx is its first axis.
    shape = count, int(lists.attrs["Nx"]), int(lists.attrs["Ny"])
    frames = Events(stored, owners, shape)
    return Recording("stempy", frames, grid=grid, caveats=[UNKNOWN_ORIENTATION])
