"""Giving each frame of a recording its position, in a known unit."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..scan.canvas import typical_step
from ..scan.geometry import positive_pair
from .choice import Choice, match_frames
from .files import FileError
from .frames import count_frames, whole_numbers
from .recording import Recording
from .region import check_region, keep_region
from .table import Table
from .units import PIXELS, length_unit, metres_per, step_unit

LARGEST_SCAN = 0.5  # metres; also the smallest, in pixels
MAX_LISTED = 10  # scans, in a message


def _by_rows(recording: Recording) -> None:
    """Take a raster that is stored column by column in the order of its rows."""
    if recording.columns_first:
        grid = recording.frames.shape[:2]
        recording.selection = np.arange(math.prod(grid)).reshape(grid).T.ravel()


def _use_table(recording: Recording, tables: Sequence[Table], choice: Choice) -> None:
    recording.selection = None
    counts = count_frames(recording), len(choice.among(recording))
    fitting = [x for x in tables if len(x.positions) in counts] if len(tables) > 1 else tables
    if len(fitting) != 1:
        scans = fitting or tables
        sizes = ", ".join(f"{x.label} ({len(x.positions)} points)" for x in scans[:MAX_LISTED])
        if len(scans) > MAX_LISTED:
            sizes += f" and {len(scans) - MAX_LISTED} more, up to {scans[-1].label}"
        raise FileError(
            f"it has {counts[1]} frames, and the table has the scans {sizes}. "
            "Pass scan_number to choose one."
        )
    table = fitting[0]
    recording.positions, recording.position_unit = table.positions, table.unit
    recording.position_indexes = table.indexes
    recording.caveats += table.caveats
    if table.frames is not None and np.isin(table.frames, range(counts[0])).all():
        recording.selection = table.frames
        if len(table.frames) < counts[0]:
            recording.caveats.append(
                f"Took the {len(table.frames)} of {counts[0]} frames that the result was made from."
            )
    if table.grid is not None:
        recording.grid = table.grid
        _by_rows(recording)


def _find_grid(recording: Recording, shape: Any) -> None:
    stored = tuple(recording.frames.shape[:-2])
    stored = stored[::-1] if recording.columns_first else stored
    if shape is not None:
        recording.grid, recording.grid_is_guessed = whole_numbers("scan_shape", shape), False
    elif recording.grid is None and len(stored) == 2:
        recording.grid = stored[0], stored[1]


def _use_raster(recording: Recording, step: Any, choice: Choice) -> None:
    grid, stored, lattice = recording.grid, tuple(recording.frames.shape[:-2]), recording.lattice
    if lattice is None:
        stored = stored[::-1] if recording.columns_first else stored
        if grid is None:
            raise FileError(
                "scan_step needs frames stored as (ny, nx, h, w). Pass scan_shape, or positions."
            )
        if len(stored) == 2 and min(stored) > 1 and grid != stored and not choice:
            raise FileError(f"its raster is {stored}, but scan_shape is {grid}. Leave it out.")
        if math.prod(grid) > max(1000 * math.prod(stored), 2**22):
            raise FileError(
                f"it has {math.prod(stored)} frames, far too few for a raster of {grid}."
            )
        if recording.grid_is_guessed:
            recording.caveats.append(
                f"The scan's shape is not stored, and is guessed to be {grid[0]} x {grid[1]}. "
                "If that is wrong, pass scan_shape."
            )
        lattice = np.indices(grid).reshape(2, -1).T
    recording.selection, recording.position_unit = None, "m"
    recording.positions = lattice * np.array(positive_pair("scan_step", step))
    _by_rows(recording)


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
    region = options["scan_region"]
    check_region(region)
    if region is not None and growing:
        raise FileError("scan_region needs a finished scan. Leave it out while following one.")
    choice = Choice(options["frames"], options["flyback"])
    if tables:
        _use_table(recording, tables, choice)
        if tables[0].frames is not None:
            choice = Choice(choice.frames)  # a result has no flyback left
    _find_grid(recording, options["scan_shape"])
    step = options["scan_step"]
    if step is None and recording.positions is None:
        step = recording.scan_step
    if step is not None:
        _use_raster(recording, step, choice)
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
    stated = options["position_unit"] if step is None else step_unit(options)
    unit = stated or recording.position_unit
    if unit is None:
        _check_pixels(recording, recording.positions)
    elif length_unit(unit) != PIXELS:
        span = float(np.ptp(recording.positions, axis=0).max())
        recording.positions = recording.positions * metres_per(unit)
        step = None if step is None else np.multiply(step, metres_per(unit))
        if span * metres_per(unit) > LARGEST_SCAN:
            raise FileError(
                f"positions span {span:.3g} {unit}, which cannot be. Pass position_unit."
            )
    recording.position_unit = PIXELS if length_unit(unit or PIXELS) == PIXELS else "m"
    n_positions = len(recording.positions)
    is_raster = step is not None and recording.lattice is None
    match_frames(recording, choice, growing=growing, is_raster=is_raster)
    if region is not None:
        keep_region(recording, region, step, choice.flyback)
    return n_positions if is_planned else recording.n_expected
