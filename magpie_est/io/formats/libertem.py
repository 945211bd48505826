"""A data set that LiberTEM has opened, which brings in the rarer detectors."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ...arrays import HostArray
from ..recording import UNKNOWN_ORIENTATION, Recording


def is_dataset(source: object) -> bool:
    return hasattr(source, "get_partitions") and hasattr(getattr(source, "shape", None), "nav")


@cache
def _context() -> Any:
    from libertem.api import Context

    return Context.make_with("inline")


@dataclass
class Picked:
    dataset: Any

    def __post_init__(self) -> None:
        self.shape = (math.prod(self.dataset.shape.nav), *self.dataset.shape.sig)
        self.dtype = self[(slice(0, 1),)].dtype  # that of the frames after LiberTEM's corrections

    def pick(self, indices: HostArray) -> HostArray:
        from libertem.udf.raw import PickUDF

        wanted = np.zeros(self.dataset.shape.nav, bool)
        wanted.flat[indices] = True
        return np.array(_context().run_udf(self.dataset, PickUDF(), wanted)["intensity"].raw_data)

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        return self.pick(np.arange(*key[0].indices(self.shape[0])))


def read(dataset: Any) -> Recording:
    recording = Recording("LiberTEM", Picked(dataset), caveats=[UNKNOWN_ORIENTATION])
    if len(grid := tuple(dataset.shape.nav)) == 2:
        recording.grid = grid[0], grid[1]
    return recording
