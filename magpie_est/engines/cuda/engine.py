"""The array engine's groups and batches, with kernels for the stages that have them."""

from dataclasses import replace

import cupy
import numpy as np
from cupyx.scipy import fft

from ...arrays import Array, HostArray, move, real_dtype, to_host, zeros
from ...multigrid import Level
from ...physics.probe_refinement import ProbeSums
from ...physics.propagation import back_propagate
from ...state import State
from ..batch import compare, go_forward
from ..engine import Group, Pass, SweepRule
from ..kernels import table as columns
from ..portable import PortableEngine, some_frames
from ..schedule import powers_of_two
from ..stream import Block
from ..workload import Workload
from .kernels import MOST_FRAMES, Kernels, count_cells

KNOWN_OPTIONS = (
    *("step", "alpha", "regularization", "n_levels", "coherent", "gated", "poisson"),
    *("probe_step", "refine_positions", "refine_background", "moments"),
)
UNCUT = 8  # with the powers of two above it, as many sizes as CuPy keeps plans for


def _has_kernels(task: Pass) -> bool:
    """Whether the kernels know all that a pass asks for. A new option goes to the array engine."""
    state, known = task.state, {name: getattr(task.rule, name) for name in KNOWN_OPTIONS}
    has_more = any(x is not None for x in (state.weights, state.phases, task.descent))
    return state.object.shape[0] == 1 and not has_more and task.rule == SweepRule(**known)


def _forward(waves: Array) -> Array:
    return cupy.ascontiguousarray(fft.fft2(waves, overwrite_x=True))


def _backward(spectra: Array) -> Array:
    """Unscaled, which saves a launch."""
    return cupy.ascontiguousarray(fft.ifft2(spectra, norm="forward", overwrite_x=True))


class CudaEngine(PortableEngine):
    """Nothing is read from the device, or waited for, until a pass has ended."""

    def __init__(
        self,
        work: Workload,
        state: State,
        memory_budget: int,
        batch_size: int | None,
        kernels: Kernels,
    ) -> None:
        super().__init__(work, state, memory_budget, batch_size)
        self._kernels, self._largest = kernels, min(self._largest, MOST_FRAMES)
        self._n_cells = count_cells(self.window)
        self._weighed: tuple[Array, SweepRule | None] = None, None

    def _begin(self, task: Pass) -> None:
        state = task.state
        self._is_fused = _has_kernels(task)
        super()._begin(task)
        if self._is_fused:
            shape = len(task.placement.corners), task.n_columns
            self._table = zeros(shape, state.probe, real_dtype(state.probe))
            self._use(cupy.ascontiguousarray(state.probe))

    def _cut(self, wave: HostArray, task: Pass) -> list[HostArray]:
        return powers_of_two(wave, self._largest, UNCUT)

    def _use(self, probe: Array) -> None:
        self._optics = self._optics._replace(basis=probe)
        if self._frames.shifts is not None:
            self._spectrum = cupy.ascontiguousarray(fft.fft2(probe))

    def _levels(self, rule: SweepRule, probe: Array) -> list[Level]:
        """The kernel coarsens the light and u itself. It needs only u, and the paper's W_u."""
        if not self._is_fused:
            return super()._levels(rule, probe)
        if self._weighed[0] is not probe or self._weighed[1] != rule:
            levels = replace(rule, n_levels=rule.n_levels * rule.coherent).levels(probe)
            self._u, self._coherence = cupy.ascontiguousarray(levels[0].regularization), None
            if len(levels) > 1:
                weights = (x.coherence for x in levels[1:] if x.coherence is not None)
                flat = [cupy.ones_like(self._u).ravel(), *(x.ravel() for x in weights)]
                self._coherence = cupy.concatenate(flat)
            self._weighed = probe, rule
        return []

    def _visit(self, task: Pass, block: Block, group: Group) -> None:
        if not self._is_fused:
            return super()._visit(task, block, group)
        task.state.object = cupy.ascontiguousarray(task.state.object)
        places, amplitudes = np.concatenate(group), cupy.ascontiguousarray(block.amplitudes)
        rows = move(np.c_[block.frames[places], places].astype(np.int32), amplitudes)
        optics, start = self._optics, 0
        is_plain = all(x is None for x in (*optics.transfers, optics.background, optics.response))
        errors = self._errors if is_plain else self._errors_by_arrays
        for batch in group:
            some, start = rows[start : start + len(batch)], start + len(batch)
            self._update_windows(task, some, *errors(task, some, amplitudes))

    def _errors(self, task: Pass, rows: Array, amplitudes: Array) -> tuple[Array, Array]:
        """Each frame's ``R - Q z``, and its Q or that of all."""
        run, frames, rule, slices = self._kernels, self._frames, task.rule, task.state.object
        incident, count = self._optics.basis[None], len(rows)
        wave = cupy.empty((count, *incident.shape[1:]), incident.dtype)
        modes = wave.shape[1]
        if frames.shifts is not None:
            incident = cupy.empty_like(wave)
            run.by_pixel("illuminate", count, incident, self._spectrum, frames.shifts, rows, modes)
            incident = _backward(incident)
        beam, canvas = (incident, modes * (len(incident) > 1)), (slices, slices.shape[2])
        run.by_pixel("transmit", count, wave, *beam, *canvas, frames.corners, rows, modes)
        wave, options = _forward(wave), (modes, bool(rule.poisson), bool(rule.moments))
        run.by_frame("compare", count, wave, self._table, amplitudes, frames.gains, rows, *options)
        return _backward(wave), incident

    def _errors_by_arrays(self, task: Pass, rows: Array, amplitudes: Array) -> tuple[Array, Array]:
        """The same in the near field, or with a background or a detector's response."""
        numbers = rows[:, 0]
        frames = some_frames(self._frames, numbers)._replace(amplitudes=amplitudes[rows[:, 1]])
        wave, _, [(_, _, incident, transfer)] = go_forward(
            task.state.object[0], self._optics, frames
        )
        found = compare(self._options, self._optics, frames, wave)
        self._table[numbers, columns.MISFIT] = found.misfit
        self._table[numbers, columns.GAIN_PULL :] = cupy.stack(found.columns, axis=1)
        if found.background is not None:
            self._background = self._background + found.background
        wave = back_propagate(found.wave, transfer)
        return cupy.ascontiguousarray(wave), cupy.ascontiguousarray(incident)

    def _update_windows(self, task: Pass, rows: Array, wave: Array, incident: Array) -> None:
        run, frames, rule, slices = self._kernels, self._frames, task.rule, task.state.object
        (count, modes), real = wave.shape[:2], real_dtype(wave)
        cells = cupy.empty((count, self._n_cells, 4), real)
        passed = cupy.empty((count, *self.window), real) if rule.probe_step else None
        overlap = bool(rule.step) and self._batch_size is not None
        canvas, windows = (slices, slices.shape[2]), (frames.corners, rows)
        run.by_frame(
            "update",
            count,
            *(*canvas, wave, passed, cells, self._table, incident, modes * (len(incident) > 1)),
            *((self._u, self._coherence) if rule.step else (None, None)),
            *(self._gates[1] or (None, None)),
            *(*windows, modes, rule.n_levels, float(rule.step), bool(rule.refine_positions)),
            overlap,
        )
        if overlap:
            run.by_pixel("blend", count, *canvas, cells, *windows)
        if self._sums is not None:
            pulls = wave if frames.shifts is None else _forward(wave)
            batch = pulls, passed, frames.shifts, rows, count, modes
            run.by_pixel("collect", 1, *self._sums, *batch)

    def _step_probe(self, task: Pass, length: float) -> None:
        if not self._is_fused:
            return super()._step_probe(task, length)
        assert self._sums is not None
        descent, curvature = (self.work.sum(x) for x in self._sums)
        descent = descent if self._frames.shifts is None else _backward(descent)
        probe, rule, self._sums = self._optics.basis, task.rule, ProbeSums(descent, curvature)
        stepped, self._u = cupy.empty_like(probe), cupy.empty_like(curvature)
        numbers = len(probe), float(length), float(rule.alpha)
        self._kernels.by_frame("step_probe", 1, stepped, self._u, *self._sums, probe, *numbers)
        self._weighed = None, None
        self._use(stepped)
        if rule.regularization is not None:
            self._levels(rule, stepped)

    def _rows(self) -> HostArray:
        return to_host(self._table) if self._is_fused else super()._rows()
