"""Giving each frame of a recording its position, in a known unit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..scan.canvas import typical_step
from ..scan.geometry import positive_pair
from ..scan.lag import best_lag, looks, rows_to_look_at
from ..scan.lazy import LazyFrames
from .files import FileError
from .frames import count_frames, whole_numbers, written_frames
from .recording import FramesLast, Recording
from .table import Table
from .units import PIXELS, length_unit, metres_per

LARGEST_SCAN = 0.5  # metres; also the smallest, in pixels
CLEAR_FLYBACK = 4.0  # standard errors


def _by_rows(recording: Recording) -> None:
    """Take a raster that is stored column by column in the order of its rows."""
    if recording.columns_first:
        grid = recording.frames.shape[:2]
        recording.selection = np.arange(math.prod(grid)).reshape(grid).T.ravel()


def _use_table(recording: Recording, tables: Sequence[Table]) -> None:
    recording.selection = None
    count = count_frames(recording)
    fitting = [x for x in tables if len(x.positions) == count] if len(tables) > 1 else tables
    if len(fitting) != 1:
        sizes = ", ".join(str(len(x.positions)) for x in tables)
        raise FileError(
            f"it has {count} frames, and the table has scans of {sizes} positions. "
            "Copy the one scan that belongs to these frames into a file of its own."
        )
    recording.positions, recording.position_unit = fitting[0].positions, fitting[0].unit
    recording.caveats += fitting[0].caveats
    if fitting[0].is_raster:
        _by_rows(recording)


def _use_raster(recording: Recording, step: Any, shape: Any) -> None:
    stored = tuple(recording.frames.shape[:-2])
    stored = stored[::-1] if recording.columns_first else stored
    grid = recording.grid or (stored if len(stored) == 2 else None)
    if shape is not None:
        grid = whole_numbers("scan_shape", shape)
        if len(stored) == 2 and min(stored) > 1 and grid != stored:
            raise FileError(f"its raster is {stored}, but scan_shape is {grid}. Leave it out.")
    elif grid is not None and recording.grid_is_guessed:
        recording.caveats.append(
            f"The scan's shape is not stored, and is guessed to be {grid[0]} x {grid[1]}. "
            "If that is wrong, pass scan_shape."
        )
    if grid is None:
        raise FileError(
            "scan_step needs frames stored as (ny, nx, h, w). Pass scan_shape too, or positions."
        )
    if math.prod(grid) > max(1000 * math.prod(stored), 2**22):
        raise FileError(f"it has {math.prod(stored)} frames, far too few for a raster of {grid}.")
    recording.selection, recording.position_unit = None, "m"
    recording.positions = np.indices(grid).reshape(2, -1).T * np.array(
        positive_pair("scan_step", step)
    )
    _by_rows(recording)


def _keep(recording: Recording, rows: HostArray) -> None:
    assert recording.positions is not None
    recording.selection = rows if recording.selection is None else recording.selection[rows]
    recording.positions = recording.positions[rows]


def _drop_surplus(recording: Recording, n_frames: int) -> int:
    """Keep the raster's own frames, if its flybacks show which they are. Returns their number."""
    positions, stored = recording.positions, LazyFrames.of(recording.frames)
    assert positions is not None
    surplus, rows = (
        n_frames - len(positions),
        rows_to_look_at(positions, math.prod(stored.frame_shape)),
    )
    if recording.selection is not None or surplus >= np.sum(positions[:, 0] == positions[0, 0]):
        return n_frames
    pieces = np.array_split(np.arange(rows[0], rows[-1] + surplus + 1), len(rows) // 64 + 1)
    seen = np.concatenate([looks(np.nan_to_num(stored[some])) for some in pieces])
    lag = best_lag(seen, positions[rows], range(surplus + 1), rival=None)
    if lag.score < CLEAR_FLYBACK:
        return n_frames
    recording.selection = lag.frames + np.arange(len(positions))
    recording.caveats.append(
        f"The file has {n_frames} frames for a raster of {len(positions)}. Its flybacks show that "
        f"{lag.frames} came before the scan and {surplus - lag.frames} after it. Both are dropped."
    )
    return len(positions)


def _match_frames(recording: Recording, *, growing: bool, is_raster: bool) -> None:
    """Leave a position for each frame that was written, and no other."""
    assert recording.positions is not None
    shape, n_positions = tuple(recording.frames.shape), len(recording.positions)
    if (
        len(shape) == 3
        and recording.selection is None
        and shape[0] != n_positions == shape[2]
        and not growing
    ):
        recording.frames = FramesLast(recording.frames)
        recording.caveats.append(f"The frames are stored as {shape}, and are taken as (h, w, N).")
    n_frames = count_frames(recording)
    if is_raster and n_frames > n_positions and not growing:
        n_frames = _drop_surplus(recording, n_frames)
    is_cut_short = n_frames < n_positions == recording.n_expected
    if n_frames != n_positions and not (growing or is_cut_short):
        raise FileError(f"it has {n_frames} frames, but there are {n_positions} positions.")
    rows = np.arange(min(n_frames, n_positions))
    if (written := written_frames(recording)) is not None:
        rows = rows[written[rows if recording.selection is None else recording.selection[rows]]]
    if not len(rows):
        raise FileError("none of its frames was ever written. Copy the finished file.")
    if len(rows) < n_positions and not growing:
        recording.caveats.append(
            f"Only {len(rows)} of {n_positions} frames were written, and the others are left out. "
            "If the acquisition was not cut short, copy the finished file."
        )
    if len(rows) < max(n_frames, n_positions):
        _keep(recording, rows)


def _check_pixels(recording: Recording, positions: HostArray) -> None:
    """Positions without a unit are pixels, unless no scan in pixels looks like them."""
    span, window = float(np.ptp(positions, axis=0).max()), min(recording.frames.shape[-2:])
    if 0 < span < LARGEST_SCAN:
        raise FileError(
            f"positions span only {span:.3g}, so they look like metres. Pass position_unit."
        )
    if 0 < (step := typical_step(positions)) < 1 and span < window:
        raise FileError(
            f"positions have no unit, and steps of {step:.2g} over {span:.3g}, which look like "
            "micrometres. Pass position_unit and pixel_size, or position_unit='px'."
        )
    if recording.pixel_size is not None or recording.distance is not None:
        recording.caveats.append(
            "Positions have no unit and are taken as pixels. If not, pass position_unit."
        )


def complete_positions(
    recording: Recording, tables: Sequence[Table], options: Mapping[str, Any], *, growing: bool
) -> int | None:
    """Leave a position per frame, in metres or pixels. Returns how many frames are expected."""
    count_frames(recording)
    if tables:
        _use_table(recording, tables)
    step = options["scan_step"]
    if step is None and recording.positions is None:
        step = recording.scan_step
    if step is not None:
        _use_raster(recording, step, options["scan_shape"])
    if recording.positions is None:
        raise FileError(
            "it has no positions. Pass positions (a table or an array), scan_step for a raster, "
            "or parameters for the second file of a pair."
        )
    if not np.isfinite(recording.positions).all() and not growing:
        row = int(np.argmin(np.isfinite(recording.positions).all(axis=1)))
        raise FileError(f"positions must be finite, but row {row} is not. Correct it.")
    # Positions that grow with the frames say nothing of where the scan will end.
    is_planned = bool(tables) or step is not None
    stated = options["position_unit"] if step is None else None
    unit = stated or recording.position_unit
    if unit is None:
        _check_pixels(recording, recording.positions)
    elif length_unit(unit) != PIXELS:
        span = float(np.ptp(recording.positions, axis=0).max())
        recording.positions = recording.positions * metres_per(unit)
        if span * metres_per(unit) > LARGEST_SCAN:
            raise FileError(
                f"positions span {span:.3g} {unit}, which cannot be. Pass position_unit."
            )
    recording.position_unit = PIXELS if length_unit(unit or PIXELS) == PIXELS else "m"
    n_positions = len(recording.positions)
    _match_frames(recording, growing=growing, is_raster=step is not None)
    return n_positions if is_planned else recording.n_expected
