"""`partial_fit`: a fit that takes frames as they arrive, at a cost per call that does not grow."""

import math
import warnings
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from array_api_compat import is_jax_array
from scipy.spatial import KDTree

from ..arrays import HostArray, copy, is_foreign, move, to_host
from ..engines import Workload
from ..scan import DataWarning, Scan, access
from ..scan.canvas import Canvas
from ..scan.model_grid import on_model_grid
from ..solvers import loop
from ..state import State
from .mosaic import Mosaic, Room

EPOCHS_PER_CALL = 4
REVISITED = 2  # earlier frames for each new one
LEAST_REVISITED = 16
PER_FRAME = ("positions", "given_positions", "gains", "weights")
NOTHING_KEPT = (
    "This model holds none of its earlier frames, since it was loaded or made by fit. Its image "
    "stays, but only frames from now on are revisited. End with a warm-started fit of all frames."
)


@dataclass
class Kept:
    """Earlier frames, in bounded memory. Masked pixels are NaN."""

    frames: list[HostArray]
    numbers: list[int]
    room: Room = field(default_factory=Room)  # for the object, which each call changes in place

    def add(self, frames: HostArray, first: int, room: int, rng: np.random.Generator) -> None:
        for number, frame in enumerate(frames, start=first):
            if len(self.frames) < room:
                self.frames.append(frame.copy())
                self.numbers.append(number)
            else:  # the older a frame is, the less often it is still there
                slot = int(rng.integers(room))
                self.frames[slot], self.numbers[slot] = frame.copy(), number

    def choose(self, state: State, new: HostArray, rng: np.random.Generator) -> HostArray:
        """Half are next to the new frames, to join them on. The rest keep up with the probe."""
        count = min(max(REVISITED * len(new), LEAST_REVISITED), len(self.frames))
        if not count:
            return np.zeros(0, int)
        order = np.argsort(KDTree(new).query(state.positions[self.numbers])[0], kind="stable")
        near = count // 2
        return np.r_[order[:near], rng.choice(order[near:], count - near, replace=False)]


def _as_kept(scan: Scan) -> HostArray:
    pieces = access.read(scan, np.arange(len(scan)))
    return np.concatenate(
        [to_host(c) if v is None else np.where(to_host(v), to_host(c), np.nan) for c, v in pieces]
    )


def _union(first: Canvas, second: Canvas) -> Canvas:
    start = np.minimum(first.origin, second.origin)
    end = np.maximum(np.add(first.origin, first.shape), np.add(second.origin, second.shape))
    (top, left), (height, width) = start.tolist(), (end - start).tolist()
    return Canvas((top, left), (height, width))


def _on_canvas(state: State, canvas: Canvas) -> State:
    """A copy of the object on a smaller canvas, or on a larger one with its edge repeated."""
    if canvas == state.canvas:
        return replace(state, object=copy(state.object))
    slices = to_host(state.object)
    if canvas.holds(state.canvas):
        spans = zip(canvas.slices(state.canvas), canvas.shape, strict=True)
        slices = np.pad(slices, [(0, 0), *((x.start, n - x.stop) for x, n in spans)], mode="edge")
    else:
        slices = slices[:, *state.canvas.slices(canvas)].copy()
    return replace(state, canvas=canvas, object=move(slices, state.object))


def _grown(state: State, new: Scan, room: Room) -> State:
    """The state with the new frames after the others, on a canvas that holds them."""
    canvas = _union(state.canvas, Canvas.around(new.positions, new.frame_shape))
    state = replace(state.without_memory(), judged_for=state.judged_for)
    if is_foreign(state.object):
        state = _on_canvas(state, canvas)
    else:
        state.object, state.canvas = room.grown(state.object, state.canvas, canvas), canvas
    added = {
        "positions": new.positions,
        "given_positions": new.positions,
        "gains": np.ones(len(new)),
    }
    if state.weights is not None:
        added["weights"] = np.repeat(state.weights[-1:], len(new), axis=0)
    for name in PER_FRAME:
        if (values := getattr(state, name)) is not None:
            setattr(state, name, np.concatenate([values, added[name]]))
    return state


def _check(model: Any, scan: Any, state: State | None) -> None:
    if not isinstance(scan, Scan):
        raise TypeError("partial_fit takes a Scan of the new frames: Scan(frames, positions).")
    if model.recycle_phase:
        raise ValueError(
            "partial_fit cannot keep a phase for every frame. Set recycle_phase=False."
        )
    if model.whole_object:
        raise ValueError("partial_fit sees a part of the scan at a time. Set whole_object=False.")
    if model.prior is not None:
        raise ValueError(
            "partial_fit sees a part of the image at a time, and a prior needs all of it. "
            "Set prior=None, and use the prior in a last fit with warm_start=True."
        )
    if model.refine_positions:
        raise ValueError(
            "partial_fit cannot refine positions at the growing edge of a scan. "
            "Set refine_positions=False, and refine them in a last fit with warm_start=True."
        )
    if state is not None:
        fitted = tuple(state.probe.shape[1:]), state.dc
        if (scan.frame_shape, scan.dc) != fitted:
            raise ValueError(
                f"The new frames have shape {scan.frame_shape} and dc={scan.dc!r}, but the earlier "
                f"ones had {fitted[0]} and {fitted[1]!r}. Pass the same dc to every Scan."
            )


def add_frames(model: Any, scan: Scan) -> None:
    has_kept = hasattr(model, "_kept")
    kept: Kept = model._kept if has_kept else Kept([], [])
    earlier = model._fitted_state() if model.__sklearn_is_fitted__() else None
    _check(model, scan := on_model_grid(scan) if isinstance(scan, Scan) else scan, earlier)
    scan = access.on_canvas(scan, Canvas.around(scan.positions, scan.frame_shape))
    if earlier is not None:
        state, history = _grown(earlier, scan, kept.room), model.history_
    else:
        work, history = Workload(scan), {key: [] for key in loop.HISTORY_KEYS}
        state = model._start(work, model._first_probe(work))
    if earlier is not None and not has_kept:
        warnings.warn(NOTHING_KEPT, DataWarning, stacklevel=5)
    rng, first = state.rng(), len(state.positions) - len(scan)
    chosen, new = kept.choose(state, scan.positions, rng), _as_kept(scan)
    numbers = np.r_[np.array(kept.numbers, int)[chosen], first + np.arange(len(scan))]
    frames = np.array([*(kept.frames[i] for i in chosen), *new])
    valid = np.isfinite(frames)
    if valid.any() and np.any(frames[valid] > 0):
        some = Scan(
            frames,
            state.given_positions[numbers],
            valid=None if valid.all() else valid,
            dc=scan.dc,
            geometry=state.geometry,
            saturation=scan.saturation,
        )
        state = _refitted(model, state, access.treated(some, "grid"), numbers, history)
    room = max(1, int(model.memory_budget) // (4 * math.prod(scan.frame_shape)))
    kept.add(new, first, room, rng)
    model._publish(state, history, False)
    model._kept = kept


def _refitted(
    model: Any, state: State, some: Scan, numbers: HostArray, history: loop.History
) -> State:
    """The state after a few epochs over the frames with these `numbers`."""
    if model.refine_gains and state.gains is None:
        state.gains = np.ones(len(state.positions))
    state = model._equipped(state, Workload(some))  # parameters may change from call to call
    own = {name: x[numbers] for name in PER_FRAME if (x := getattr(state, name)) is not None}
    part = replace(state, **own)
    mosaic = Mosaic(state.canvas, part.positions, some.frame_shape)
    is_packed = math.prod(mosaic.canvas.shape) < math.prod(state.canvas.shape) / 2
    if is_packed := is_packed and not is_foreign(state.object):
        some = access.changed(some, positions=mosaic.positions)
        part.object, part.canvas = mosaic.gather(state.object), mosaic.canvas
        part.positions = part.given_positions = mosaic.positions
    elif is_jax_array(state.object):  # it compiles for each shape, so the canvas grows by doubling
        height, width = (1 << (n - 1).bit_length() for n in state.canvas.shape)
        part = _on_canvas(part, Canvas(state.canvas.origin, (height, width)))
    else:
        part.object = copy(state.object)
    work = Workload(access.on_canvas(some, part.canvas))
    with closing(model._engine(work, part)) as engine:
        solver = model._solver(engine, part)
        for _ in range(min(model.max_iter, EPOCHS_PER_CALL)):
            loop.run_epoch(solver, 0, history)
    part = replace(part.without_memory(), judged_for=part.judged_for)
    if is_packed:
        mosaic.scatter(part.object, state.object)
        part.object, part.canvas = state.object, state.canvas
    elif part.canvas != state.canvas:
        part = _on_canvas(part, state.canvas)
    part.positions, part.given_positions = own["positions"], own["given_positions"]
    whole = {name: getattr(state, name).copy() for name in own}
    for name, values in whole.items():
        values[numbers] = getattr(part, name)
    # More frames are to come, so a scheduled step stays bold.
    return replace(part, alpha=state.alpha, **whole)
