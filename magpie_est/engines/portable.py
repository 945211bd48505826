"""The portable engine: batches of frames in pure array API, for any namespace and device."""

import math
from collections.abc import Iterator
from typing import Any

import array_api_extra as xpx
import numpy as np

from ..arrays import Array, HostArray, abs2, move, namespace, real_dtype, tiny, zeros
from ..multigrid import Level, build_levels, v_cycle
from ..physics.position_refinement import position_terms
from ..physics.probe_refinement import ProbeSums
from ..physics.projection import descent, intensity, project, squared_norms
from ..physics.propagation import back_propagate, fft2, ifft2, propagate, shift_ramps
from ..physics.windows import Windows, has_scatter
from ..scan import Scan
from ..scan.canvas import Placement
from .engine import Engine, Group, Pass
from .stream import Block
from .team import Team

WAVES_PER_FRAME = 12  # complex temporaries alive at the peak of a batch, per mode


def frames_per_batch(probe: Array, canvas_shape: tuple[int, int], memory_budget: int) -> int:
    """The largest batch whose temporaries fit the budget."""
    pixels = WAVES_PER_FRAME * math.prod(probe.shape)
    if not has_scatter(probe):
        pixels += 2 * math.prod(canvas_shape)
    return max(1, memory_budget // (pixels * namespace(probe).finfo(probe.dtype).bits // 4))


class Illumination:
    """The probe as one batch of windows sees it."""

    def __init__(
        self, probe: Array, placement: Placement, frames: HostArray, canvas: Array
    ) -> None:
        self.windows = Windows(placement.corners[frames], probe.shape[-2:], canvas)
        self.probes, self.ramps = probe[None, ...], None
        if placement.shifts is not None:
            shifts = move(placement.shifts[frames], probe, real_dtype(probe))
            self.ramps = shift_ramps(shifts, probe)
            self.probes = ifft2(fft2(probe) * self.ramps)

    def to_detector(self, transfer: Array | None) -> Array | None:
        """A near-field detector moves with the probe, so `transfer` must undo the shift."""
        if transfer is None or self.ramps is None:
            return transfer
        return transfer * namespace(transfer).conj(self.ramps)

    def sum_unshifted(self, waves: Array) -> Array:
        """The sum over the batch, in the probe's own frame."""
        xp = namespace(waves)
        if self.ramps is None:
            return xp.sum(waves, axis=0)
        return ifft2(xp.sum(fft2(waves) * xp.conj(self.ramps), axis=0))


def _illuminations(
    probe: Array, placement: Placement, canvas: Array, memory_budget: int
) -> Iterator[Illumination]:
    count, size = len(placement.corners), frames_per_batch(probe, canvas.shape, memory_budget)
    for start in range(0, count, size):
        yield Illumination(probe, placement, np.arange(start, min(start + size, count)), canvas)


def model_frames(
    canvas: Array, probe: Array, placement: Placement, transfer: Array | None, memory_budget: int
) -> Array:
    """The model's intensities, of shape (N, h, w)."""
    frames = []
    for lit in _illuminations(probe, placement, canvas, memory_budget):
        exit_wave = lit.probes * lit.windows.gather(canvas)[:, None, ...]
        frames.append(intensity(propagate(exit_wave, lit.to_detector(transfer))))
    return namespace(canvas).concat(frames)


def total_light(
    shape: tuple[int, int], probe: Array, placement: Placement, memory_budget: int
) -> Array:
    """``sum_k P_k^T |Q|^2``: the diagonal Hessian of the quadratic surrogate."""
    light = zeros(shape, probe, real_dtype(probe))
    for lit in _illuminations(probe, placement, light, memory_budget):
        light = lit.windows.add(light, intensity(lit.probes))
    return light


class PortableEngine(Engine):
    """One gather, one FFT pair, one V-cycle and one scatter per batch."""

    def __init__(
        self, scan: Scan, like: Array, team: Team, memory_budget: int, batch_size: int | None
    ) -> None:
        super().__init__(scan, like, team, memory_budget)
        self._xp = namespace(like)
        self._memory_budget = memory_budget
        self._batch_size = None if batch_size == 1 else batch_size
        self._levels_of: Any = None
        self._scratch: Array | None = None

    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        from .schedule import chunks, waves  # loads Numba

        largest = frames_per_batch(task.probe, task.object.shape, self._memory_budget)
        if task.rule is None:
            return [chunks(order, largest)]
        size = len(order)
        if task.refines_probe:
            batch = min(self._batch_size or 1, largest)
            size = -(-self.frames_per_probe_step // batch) * batch
        if self._batch_size is not None:
            return [chunks(part, min(self._batch_size, largest)) for part in chunks(order, size)]
        return [
            [batch for wave in waves(corners, part, self.window) for batch in chunks(wave, largest)]
            for part in chunks(order, size)
        ]

    def _visit(self, task: Pass, block: Block, group: Group) -> tuple[Array, ProbeSums | None]:
        rows, total = [], None
        for batch in group:
            table, sums = self._visit_batch(task, block, batch)
            rows.append(table)
            total = sums if total is None or sums is None else total.plus(sums)
        return self._xp.concat(rows), total

    def _visit_batch(
        self, task: Pass, block: Block, batch: HostArray
    ) -> tuple[Array, ProbeSums | None]:
        xp, frames = self._xp, block.frames[batch]
        lit = Illumination(task.probe, task.placement, frames, task.object)
        z = lit.windows.gather(task.object)
        transfer = lit.to_detector(self.transfer)
        amplitude = xp.take(block.amplitudes, move(batch, z), axis=0)
        phase = None if task.phases is None else xp.take(task.phases, move(frames, z), axis=0)
        # One name for the successive waves, so that each frees the one before.
        wave = propagate(lit.probes * z[:, None, ...], transfer)
        wave, misfit, phase = project(wave, amplitude, phase)
        wave = back_propagate(wave, transfer)  # now R - Q z
        if phase is not None:
            task.phases = _put_rows(task.phases, frames, phase)
        g = descent(lit.probes, wave)
        columns, sums = [misfit, squared_norms(g)], None

        if task.rule is not None:
            levels = self._levels(task, lit)
            if task.rule.refine_positions:
                columns += position_terms(z, g, levels[0].intensity)
            if task.rule.refine_probe:
                pull = lit.sum_unshifted(xp.conj(z)[:, None, ...] * wave)
                sums = ProbeSums(pull, xp.sum(abs2(z), axis=0))
            update = v_cycle(g, levels)
            if self._batch_size is not None:
                update *= self._shares(task.object, lit.windows, levels[0])
            task.object = lit.windows.add(task.object, update)
        elif task.descent is not None:
            task.descent = lit.windows.add(task.descent, g)
        return xp.stack(columns, axis=1), sums

    def _levels(self, task: Pass, lit: Illumination) -> list[Level]:
        """The hierarchy, rebuilt when the probe has changed or is shifted."""
        rule = task.rule
        assert rule is not None
        if self._levels_of is not task.probe:
            self._levels_of, light = task.probe, intensity(task.probe)
            mode = task.probe[0, ...] if rule.coherent else None
            self._hierarchy = build_levels(light, rule.regularization(light), rule.n_levels, mode)
        if lit.ramps is None:
            return self._hierarchy
        return build_levels(intensity(lit.probes), self._hierarchy[0].regularization, rule.n_levels)

    def _shares(self, canvas: Array, windows: Windows, finest: Level) -> Array:
        """Each window's share, by ``u + |Q|^2``, of the pixels that a minibatch overlaps on."""
        weight = finest.regularization + finest.intensity
        if self._scratch is None:
            self._scratch = zeros(canvas.shape, weight)
        self._scratch = windows.add(self._scratch, weight)
        total = windows.gather(self._scratch)
        self._scratch = windows.clear(self._scratch)
        return weight / (total + tiny(total))


def _put_rows(stack: Array, rows: HostArray, values: Array) -> Array:
    """``stack[rows] = values``, which the standard does not have."""
    if has_scatter(stack):
        return xpx.at(stack)[move(rows, stack)].set(values)
    xp = namespace(stack)
    source = np.arange(stack.shape[0])
    source[rows] = stack.shape[0] + np.arange(len(rows))
    return xp.take(xp.concat([stack, values]), move(source, stack), axis=0)
