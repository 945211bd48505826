"""Which of a file's frames belong to the scan, and which position each of them has."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..arrays import HostArray
from ..scan.lag import best_lag, looks, rows_to_look_at
from ..scan.lazy import LazyFrames
from .files import FileError
from .frames import count_frames, written_frames
from .recording import FramesLast, Recording

CLEAR_FLYBACK = 4.0  # standard errors
CLEAR_REPEATS = 2.0  # how much more frames must differ between points than at one
POINTS_COMPARED = 9


@dataclass(frozen=True)
class Choice:
    """The user's: a slice of the file's frames, and how many of those to drop after each row."""

    frames: slice | None = None
    flyback: int = 0

    def __post_init__(self) -> None:
        part = slice(None) if self.frames is None else self.frames
        ends = (part.start, part.stop, part.step) if isinstance(part, slice) else ("",)
        if not all(isinstance(x, Integral | None) for x in ends) or part.step not in (None, 1):
            raise ValueError(f"frames must be a slice(start, stop) of whole numbers; got {part!r}.")
        if not isinstance(self.flyback, Integral) or self.flyback < 0:
            raise ValueError(f"flyback must be a whole number, 0 or more; got {self.flyback!r}.")

    def __bool__(self) -> bool:
        return self.frames is not None or self.flyback > 0

    def among(self, recording: Recording) -> HostArray:
        """The slice's frames, by their numbers in the file."""
        count = math.prod(recording.frames.shape[:-2])
        if not len(chosen := np.arange(count)[self.frames or slice(None)]):
            raise FileError(f"frames= chooses none of its {count} frames. They count from 0.")
        return chosen

    def apply(self, recording: Recording) -> None:
        """Positions that there is one of for each frame go with it. Others are for what is left."""
        assert recording.positions is not None
        chosen, order = self.among(recording), recording.selection
        are_paired = len(recording.positions) == count_frames(recording)
        order = np.arange(count_frames(recording)) if order is None else order
        rows = np.flatnonzero(np.isin(order, chosen))
        if self.flyback:
            if recording.grid is None:
                raise FileError("flyback needs the length of a row. Pass scan_shape.")
            length, places = recording.grid[1], np.arange(len(rows))
            if math.prod(recording.grid) == len(order):  # the shape counts the flyback too
                length, places = length - self.flyback, rows
            if length < 1:
                raise FileError(f"flyback={self.flyback} leaves nothing of a row. Lower it.")
            rows = rows[places % (length + self.flyback) < length]
        recording.selection = order[rows]
        recording.positions = recording.positions[rows] if are_paired else recording.positions


def keep(recording: Recording, rows: HostArray) -> None:
    """Leave only these rows of the positions, and their frames."""
    assert recording.positions is not None
    recording.selection = rows if recording.selection is None else recording.selection[rows]
    recording.positions = recording.positions[rows]


def _places(numbers: HostArray | None, count: int) -> HostArray | None:
    """Rising numbers as places among `count`, if they span just so many, with gaps."""
    if numbers is None or (np.diff(numbers) < 1).any() or (numbers % 1).any():
        return None
    return (numbers - numbers[0]).astype(int) if np.ptp(numbers) + 1 == count else None


def _pair_by_numbers(recording: Recording) -> None:
    """Where frames or positions were lost on the way, and the others have kept their numbers."""
    assert recording.positions is not None
    n_frames, n_positions = count_frames(recording), len(recording.positions)
    if (rows := _places(recording.frame_indexes, n_positions)) is not None:
        recording.positions, lost = recording.positions[rows], "frame"
    elif (rows := _places(recording.position_indexes, n_frames)) is not None:
        recording.selection, lost = rows, "position"
    else:
        return
    recording.caveats.append(
        f"There are {n_frames} frames and {n_positions} positions. Their numbers show where a "
        f"{lost} was lost, and the {len(rows)} pairs that are whole are used."
    )


def _drop_surplus(recording: Recording) -> None:
    """Keep the raster's own frames, if its flybacks show which they are."""
    positions, stored = recording.positions, LazyFrames.of(recording.frames)
    assert positions is not None
    surplus = len(stored) - len(positions)
    if not 0 < surplus < np.sum(positions[:, 0] == positions[0, 0]):
        return
    rows = rows_to_look_at(positions, math.prod(stored.frame_shape))
    pieces = np.array_split(np.arange(rows[0], rows[-1] + surplus + 1), len(rows) // 64 + 1)
    seen = np.concatenate([looks(np.nan_to_num(stored[some])) for some in pieces])
    lag = best_lag(seen, positions[rows], range(surplus + 1), rival=None)
    if lag.score >= CLEAR_FLYBACK:
        recording.selection = lag.frames + np.arange(len(positions))
        recording.caveats.append(
            f"The file has {len(stored)} frames for a raster of {len(positions)}. Its flybacks "
            f"show that {lag.frames} came before the scan and {surplus - lag.frames} after it. "
            "Both are dropped."
        )


def _repeat_positions(recording: Recording) -> None:
    """Give each position to several frames in a row, if they show that they share it."""
    assert recording.positions is not None
    stored, n_points = LazyFrames.of(recording.frames), len(recording.positions)
    repeats, rest = divmod(len(stored), n_points)
    if rest or repeats < 2 or n_points < 3:
        return

    def change(index: int) -> float:
        """From the frame before to this one."""
        pair = np.nan_to_num(stored[np.array([index - 1, index])].astype(float), posinf=0)
        before, after = np.sqrt(np.maximum(pair, 0))
        return float(np.sum((after - before) ** 2))

    starts = repeats * np.unique(np.linspace(1, n_points - 1, POINTS_COMPARED).astype(int))
    between = np.median([change(start) for start in starts])
    within = (np.median([change(start + k) for start in starts]) for k in range(1, repeats))
    if all(between > CLEAR_REPEATS * difference for difference in within):
        recording.positions = np.repeat(recording.positions, repeats, axis=0)
        recording.caveats.append(
            f"There are {len(stored)} frames for {n_points} positions. They are alike in runs of "
            f"{repeats}, so each run is given one position."
        )


def _cure(recording: Recording, n_frames: int, n_positions: int) -> str:
    """What to do about unequal numbers of frames and positions."""
    if n_frames < n_positions:
        if recording.truncated:
            return f"{recording.truncated.name} is truncated within a frame. Copy it again."
        return "Give one for each frame."
    drop = "frames= or flyback to drop those that are not the scan's."
    if n_positions and n_frames % n_positions == 0:
        repeats = n_frames // n_positions
        return (
            f"If each point has {repeats} frames, pass positions that list it {repeats} times. "
            f"If not, pass {drop}"
        )
    return f"Pass {drop}"


def _reconcile(recording: Recording, *, is_raster: bool) -> None:
    """Find out why there are not as many frames as positions."""
    assert recording.positions is not None
    shape, n_positions = tuple(recording.frames.shape), len(recording.positions)
    if len(shape) == 3 and shape[1] != shape[2] == n_positions:
        recording.frames = FramesLast(recording.frames)
        recording.caveats.append(f"The frames are stored as {shape}, and are taken as (h, w, N).")
        return
    _pair_by_numbers(recording)
    if is_raster and recording.selection is None:
        _drop_surplus(recording)
    if recording.selection is None:
        _repeat_positions(recording)


def match_frames(recording: Recording, choice: Choice, *, growing: bool, is_raster: bool) -> None:
    """Leave a position for each frame that was chosen and written, and no other."""
    assert recording.positions is not None
    differ = count_frames(recording) != len(recording.positions)
    if choice:
        choice.apply(recording)
    elif differ and recording.selection is None and not growing:
        _reconcile(recording, is_raster=is_raster)
    n_frames, n_positions = count_frames(recording), len(recording.positions)
    is_cut_short = n_frames < n_positions == recording.n_expected and not choice
    if n_frames != n_positions and not (growing or is_cut_short):
        raise FileError(
            f"it has {n_frames} frames{' left' * bool(choice)}, but there are {n_positions} "
            f"positions. {_cure(recording, n_frames, n_positions)}"
        )
    rows = np.arange(min(n_frames, n_positions))
    if (written := written_frames(recording)) is not None:
        rows = rows[written[rows if recording.selection is None else recording.selection[rows]]]
    if not len(rows):
        raise FileError("none of its frames was ever written. Copy the finished file.")
    if len(rows) < n_positions and not growing:
        cut = f"{recording.truncated.name} is truncated. " if recording.truncated else ""
        recording.caveats.append(
            f"Only {len(rows)} of {n_positions} frames were written, and the others are left out. "
            f"{cut}If the acquisition was not cut short, copy the finished file."
        )
    if len(rows) < max(n_frames, n_positions):
        keep(recording, rows)
