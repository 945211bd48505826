"""Headerless .raw files of the first-generation EMPAD detector."""

import math
import re

import numpy as np

from ..files import FileError
from ..recording import UNKNOWN_ORIENTATION, Recording, Request, Turned

SIDE = 128
STORED_ROWS = (130, 128)  # raw frames end in two rows of metadata; processed ones may not


def read(request: Request) -> Recording:
    n_rows, rest = divmod(request.path.stat().st_size, 4 * SIDE)
    name = re.search(r"x(\d+)_y(\d+)", request.path.stem)
    for rows in STORED_ROWS if n_rows and not rest else ():
        count, side = n_rows // rows, math.isqrt(n_rows // rows)
        grid = (
            (int(name[2]), int(name[1]))
            if name
            else (request.n_frames,)
            if request.n_frames
            else (side, side)
        )
        if count * rows == n_rows and count == math.prod(grid):
            stored = np.memmap(request.path, "<f4", "r", shape=(*grid, rows, SIDE))
            return Recording(
                "EMPAD", Turned(stored, rows=slice(SIDE)), caveats=[UNKNOWN_ORIENTATION]
            )
    raise FileError(
        "its size is not that of the scan's 128 x 128 EMPAD frames. It is truncated, or its name "
        "lacks the scan's shape, as in scan_x256_y128.raw."
    )
