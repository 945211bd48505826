"""The portable engine: feeds batches to `batch.visit_batch`, in any namespace and on any device."""

import math
from collections.abc import Iterator
from dataclasses import replace

import array_api_extra as xpx
import numpy as np
from array_api_compat import is_jax_array

from ..arrays import Array, HostArray, is_foreign, move, namespace, real_dtype, to_host, zeros
from ..multigrid import Level
from ..physics.moments import slopes
from ..physics.probe_refinement import ProbeSums, step_probe
from ..physics.projection import Detector, expected_counts, intensity
from ..physics.propagation import propagators
from ..physics.response import response_of
from ..physics.windows import has_scatter
from ..scan.canvas import Placement
from ..state import State
from .batch import Canvases, Findings, Frames, Optics, Options, Update, go_forward, visit_batch
from .devices import affordable, fused, memory_for_batches
from .engine import Engine, Group, Pass, SweepRule
from .gating import Gate
from .stream import Block, FrameStream
from .workload import Workload

WAVES_PER_FRAME = 12  # complex temporaries alive at the peak of a batch, per mode


def frames_per_batch(state: State, memory_budget: int) -> int:
    """The largest batch whose temporaries fit the budget, or a share of a GPU if that is more."""
    probe, n_slices = state.probe, state.object.shape[0]
    pixels = (WAVES_PER_FRAME + 2 * (n_slices - 1)) * math.prod(probe.shape)
    if not has_scatter(probe):
        pixels += 2 * math.prod(state.canvas.shape)
    each = pixels * namespace(probe).finfo(probe.dtype).bits // 4
    budget = min(max(memory_budget, memory_for_batches(probe)), len(state.positions) * each)
    return max(1, affordable(budget, probe) // each)


def _tall(slices: Array) -> Array:
    return namespace(slices).reshape(slices, (-1, slices.shape[-1]))


def _optics(state: State) -> Optics:
    probe = state.probe
    ways = propagators(state.geometry, probe.shape[1:], state.slice_spacing)
    transfers = tuple(None if x is None else move(np.outer(*x), probe, probe.dtype) for x in ways)
    background = state.background
    if background is not None:
        background = move(background, probe, real_dtype(probe))
    if (response := response_of(state.geometry, tuple(probe.shape[1:]))) is not None:
        down, across = (move(x, probe, real_dtype(probe)) for x in response)
        response = down, across
    return Optics(state.basis, transfers, background, response=response)


def _all_frames(
    like: Array, placement: Placement, weights: HostArray | None, gains: HostArray | None
) -> Frames:
    real = real_dtype(like)
    optional = ((placement.shifts, real), (weights, like.dtype), (gains, real))
    moved = (None if x is None else move(x, like, dtype) for x, dtype in optional)
    return Frames(move(placement.corners, like), *moved)


def some_frames(frames: Frames, rows: Array) -> Frames:
    xp = namespace(frames.corners)
    return Frames(*(None if x is None else xp.take(x, rows, axis=0) for x in frames))


def _batches(state: State, memory_budget: int) -> Iterator[Frames]:
    placement = state.canvas.place(state.positions, state.probe.shape[1:])
    frames = _all_frames(state.probe, placement, state.weights, state.gains)
    count, size = len(state.positions), frames_per_batch(state, memory_budget)
    for start in range(0, count, size):
        yield some_frames(frames, move(np.arange(start, min(start + size, count)), state.probe))


def model_frames(state: State, memory_budget: int) -> Array:
    """The model's intensities, of shape (N, h, w)."""
    canvas, optics, pieces = _tall(state.object), _optics(state), []
    for frames in _batches(state, memory_budget):
        power = intensity(go_forward(canvas, optics, frames).wave)
        detector = Detector(frames.gains, optics.background, response=optics.response)
        pieces.append(expected_counts(power, detector)[1])
    return namespace(canvas).concat(pieces)


def total_light(state: State, memory_budget: int) -> Array:
    """``sum_k P_k^T |Q|^2``: the diagonal Hessian of the quadratic surrogate."""
    light, optics = zeros(state.canvas.shape, state.probe, real_dtype(state.probe)), _optics(state)
    for frames in _batches(state, memory_budget):
        windows, _, incident, _ = go_forward(_tall(state.object), optics, frames).slices[0]
        light = windows.add(light, intensity(incident))
    return light


def _visit_rows(
    options: Options,
    canvases: Canvases,
    optics: Optics,
    frames: Frames,
    update: Update | None,
    amplitudes: Array,
    rows: Array,
    totals: tuple[ProbeSums | None, Array | None],
) -> tuple[Canvases, Findings]:
    """All that happens to a batch on the device. `rows` index `frames`, then `amplitudes`."""
    xp, slices = namespace(amplitudes), canvases.object.shape
    batch = some_frames(frames, rows[0, :])._replace(
        amplitudes=xp.take(amplitudes, rows[1, :], axis=0)
    )
    tall = Canvases(*(None if x is None else _tall(x) for x in canvases))
    tall, found = visit_batch(options, tall, optics, batch, update)
    if totals[0] is not None and found.probe is not None:
        found = found._replace(probe=totals[0].plus(found.probe))
    if totals[1] is not None:
        found = found._replace(background=totals[1] + found.background)
    return Canvases(*(None if x is None else xp.reshape(x, slices) for x in tall)), found


def _hierarchy(rule: SweepRule, probe: Array, alpha: float) -> list[Level]:
    return replace(rule, alpha=alpha).levels(probe)


def _stepped(_: None, basis: Array, sums: ProbeSums, length: float) -> tuple[Array, ProbeSums]:
    """The basis after a step, and cleared sums."""
    return step_probe(basis, sums, length), ProbeSums.zero(basis)


class PortableEngine(Engine):
    """One gather, one FFT pair, one V-cycle and one scatter per batch."""

    def __init__(
        self, work: Workload, state: State, memory_budget: int, batch_size: int | None
    ) -> None:
        super().__init__(work, FrameStream(work.own, state.probe, memory_budget))
        self._memory_budget = memory_budget
        self._largest = frames_per_batch(state, memory_budget)
        self._batch_size = None if batch_size == 1 else batch_size
        self._scratch: Array | None = None
        self._gates: tuple[Gate | None, Gate | None] = (None, None)  # on the host, on the device

    def predict(self, state: State) -> Array:
        own = self.work.frames
        gains, weights = (None if x is None else x[own] for x in (state.gains, state.weights))
        part = replace(state, positions=state.positions[own], gains=gains, weights=weights)
        return model_frames(part, self._memory_budget)

    def _begin(self, task: Pass) -> None:
        state, rule, like = task.state, task.rule, task.state.probe
        self._options = Options(
            poisson=rule.poisson,
            own_regularization=rule.regularization is not None,
            refine_probe=bool(rule.probe_step),
            refine_positions=rule.refine_positions,
            refine_background=rule.refine_background,
        )
        self._optics = _optics(state)
        if rule.moments:
            self._optics = self._optics._replace(
                slopes=move(slopes(self.window), like, real_dtype(like))
            )
        self._frames = _all_frames(like, task.placement, task.weights, task.gains)
        if task.gate is not self._gates[0]:
            self._gates = task.gate, task.gate and Gate(*(move(x, like) for x in task.gate))
        self._update = None
        if rule.step:
            self._update = Update(
                self._levels(rule, like), rule.alpha, float(rule.step), self._gates[1]
            )
        self._sums = ProbeSums.zero(self._optics.basis) if rule.probe_step else None
        self._background = None
        if rule.refine_background:
            self._background = zeros((2, *self.window), like, real_dtype(like))
        self._tables: list[tuple[HostArray, Array]] = []

    def _levels(self, rule: SweepRule, probe: Array) -> list[Level]:
        if rule.regularization is not None:  # a user's function may not be one that JAX can trace
            return rule.levels(probe)
        shape_of_rule = SweepRule(n_levels=rule.n_levels, coherent=rule.coherent)
        return fused(_hierarchy, probe)(shape_of_rule, probe, rule.alpha)

    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        from .schedule import chunks, waves  # loads Numba

        largest = self._largest
        if not task.rule.step:
            return [chunks(order, largest)]
        size = len(order)
        if task.rule.probe_step:
            batch = min(self._batch_size or 1, largest)
            size = -(-self.frames_per_probe_step // batch) * batch
        if self._batch_size is not None:
            return [chunks(part, min(self._batch_size, largest)) for part in chunks(order, size)]
        return [
            [x for wave in waves(corners, part, self.window) for x in self._cut(wave, task)]
            for part in chunks(order, size)
        ]

    def _cut(self, wave: HostArray, task: Pass) -> list[HostArray]:
        from .schedule import chunks, powers_of_two

        return (powers_of_two if is_foreign(task.state.probe) else chunks)(wave, self._largest)

    def _visit(self, task: Pass, block: Block, group: Group) -> None:
        state, updates = task.state, self._update is not None
        visit = fused(_visit_rows, state.probe, *[1] * updates)
        if updates and self._batch_size is not None and self._scratch is None:
            self._scratch = zeros(state.object.shape, state.probe, real_dtype(state.probe))
        for batch in group:
            numbers = block.frames[batch]
            canvases, found = visit(
                self._options,
                Canvases(state.object, task.descent, self._scratch if updates else None),
                self._optics,
                self._frames._replace(phases=state.phases),
                self._update,
                block.amplitudes,
                move(np.stack([numbers, batch]), state.probe),
                (self._sums, self._background),
            )
            task.descent = canvases.descent
            self._sums, self._background = found.probe, found.background
            if updates:
                state.object, self._scratch = canvases.object, canvases.scratch
            if found.phases is not None:
                state.phases = _put_rows(state.phases, numbers, found.phases)
            self._tables.append((numbers, found.table))

    def _step_probe(self, task: Pass, length: float) -> None:
        assert self._sums is not None and self._update is not None
        rule, probe = task.rule, task.state.probe
        sums = ProbeSums(*(self.work.sum(x) for x in self._sums))
        basis, self._sums = fused(_stepped, probe)(None, self._optics.basis, sums, length)
        levels = self._levels(rule, basis[: probe.shape[0], ...])
        self._optics = self._optics._replace(basis=basis)
        self._update = self._update._replace(levels=levels)

    def _finish(self, task: Pass) -> tuple[HostArray, HostArray | None]:
        if task.rule.probe_step:
            task.state.basis = self._optics.basis
        background = None if self._background is None else to_host(self._background).astype(float)
        return self._rows().astype(np.float64), background

    def _rows(self) -> HostArray:
        """The table of the pass that has ended."""
        numbers, rows = zip(*self._tables, strict=True)
        if is_jax_array(rows[0]):  # it would compile a concatenation for each list of shapes
            rows = (np.concatenate([to_host(x) for x in rows]),)
        return to_host(namespace(rows[0]).concat(rows))[np.argsort(np.concatenate(numbers))]


def _put_rows(stack: Array, rows: HostArray, values: Array) -> Array:
    """``stack[rows] = values``, which the standard does not have."""
    if has_scatter(stack):
        return xpx.at(stack)[move(rows, stack)].set(values)
    xp = namespace(stack)
    source = np.arange(stack.shape[0])
    source[rows] = stack.shape[0] + np.arange(len(rows))
    return xp.take(xp.concat([stack, values]), move(source, stack), axis=0)
