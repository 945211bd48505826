"""The compiled engine: feeds frames to `kernels.frames.visit_frames`, on one thread or several."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..multigrid import build_levels
from ..physics.probe_refinement import DAMPING
from ..physics.propagation import propagators
from ..physics.response import response_of
from ..scan import access
from ..state import State
from .engine import Engine, Group, Pass, SweepRule
from .kernels.compare import Bands, Detector
from .kernels.cycle import Hierarchy
from .kernels.frames import Beam, Sample, Update, Workspace, visit_frames
from .kernels.jit import bound
from .kernels.probe import Probe, Sums, renew_probe
from .kernels.response import Mixing
from .layout import Layout
from .schedule import chunks, rounds
from .stream import Block, FrameStream
from .threads import MIN_PIXELS_PER_LANE, Crew, exact_groups
from .workload import Workload


def _or_empty(values: Any, n_axes: int, dtype: Any) -> HostArray:
    """An empty array stands for an option that is off."""
    return np.require(np.empty((0,) * n_axes) if values is None else values, dtype, ["C", "W"])


class CompiledEngine(Engine):
    """Visits frames one at a time, on as many threads as there are disjoint windows."""

    def __init__(self, work: Workload, state: State, memory_budget: int, n_threads: int) -> None:
        far_field, window = not access.is_near_field(work.scan), work.scan.frame_shape
        self._layout = layout = Layout(window, state.probe.dtype, far_field=far_field)
        super().__init__(work, FrameStream(work.own, state.probe, memory_budget, layout.pixels))
        self._propagators = layout.filters(propagators(state.geometry, window, state.slice_spacing))
        self._taps = layout.taps(response_of(state.geometry, window))
        self._n_threads = min(n_threads, len(work.own))
        self._crew = Crew()
        self._area = layout.pyramids(1)
        ones = np.ones(window, layout.real)
        for depth, level in enumerate(build_levels(ones, ones, len(layout.levels) - 1)):
            layout.write_strips(self._area, level.intensity * 4**depth, depth)
        self._buffers_for: Any = None
        self._renewed_for: tuple[Any, Any] = (None, None)
        self._visit_frames: Any = None
        self._threads_ran = False

    def close(self) -> None:
        self._crew.dismiss()

    def predict(self, state: State) -> HostArray:
        layout = self._layout
        task = self._task(replace(state, phases=None), SweepRule())
        task.predicted = np.empty((len(self.work.own), len(layout.pixels)), layout.real)
        self._run(task, np.random.default_rng(0))
        frames = np.take(task.predicted, np.argsort(layout.pixels), axis=1, mode="clip")
        return frames.reshape(-1, *self.window)

    def _make_buffers(self, task: Pass) -> None:
        layout, state, rule = self._layout, task.state, task.rule
        n_modes, n_basis, n_slices = len(state.probe), len(state.basis), len(state.object)
        shifted, varies = task.placement.shifts is not None, task.weights is not None
        refines, own_light = bool(rule.probe_step), shifted or varies or n_slices > 1
        needs = shifted, refines, rule.n_levels, rule.coherent, rule.gated, rule.refine_background
        if needs == self._buffers_for:
            return
        self._buffers_for, self._renewed_for = needs, (None, None)

        mixes = int(self._taps.weights.size > 0)
        lines = layout.planes if mixes else layout.lines

        def workspace() -> Workspace:
            return Workspace(
                wave=layout.pyramids(n_modes, real=False),
                lines=lines(n_modes),
                incident=layout.pyramids(
                    n_modes * n_slices if own_light else int(refines), real=False
                ),
                varied=layout.planes(n_modes * varies),
                pull=layout.planes(n_modes * (varies and refines)),
                light=layout.pyramids(int(own_light)),
                passed=layout.planes(int(n_slices > 1), real=True),
                ramps=np.ones(layout.places.shape, layout.complex),
                propagators=self._propagators.copy(),
                row=np.zeros(layout.grid.lanes, layout.complex),
                mixing=Mixing(*(layout.planes(mixes, real=True) for _ in Mixing._fields)),
            )

        def bands() -> Bands:
            signal, model, factor = (lines(1, real=True) for _ in range(3))
            return Bands(
                signal, model, factor, layout.planes(2 * rule.refine_background, real=True)
            )

        def sums() -> Sums:
            return Sums(layout.planes(n_basis * refines), layout.planes(int(refines), real=True))

        self._lanes = [(workspace(), bands(), sums()) for _ in range(self._n_threads)]
        self._probe = Probe(
            n_modes=n_modes,
            basis=layout.planes(n_basis),
            spectrum=layout.planes(n_basis * shifted),
            scratch=layout.planes(n_basis * shifted),
            line=layout.lines(1),
            ones=np.ones(layout.places.shape, layout.complex),
        )
        self._hierarchy = Hierarchy(
            levels=layout.levels[: rule.n_levels + 1].copy(),
            light=layout.pyramids(1),
            regularization=layout.pyramids(1),
            area=self._area,
            coherence=layout.pyramids(int(rule.coherent)),
            spot=layout.planes(int(rule.gated), real=True),
        )
        arguments = layout.grid, self._probe, self._lanes[0][2], self._hierarchy
        self._renew_probe = bound(renew_probe, *arguments, 0.0, 0.0, 0.0)

    def _begin(self, task: Pass) -> None:
        layout, state, rule = self._layout, task.state, task.rule
        self._make_buffers(task)
        if self._renewed_for[0] is not state.probe or self._renewed_for[1] != rule:
            layout.write_strips(self._probe.basis, state.basis)
            self._renew(task, 0.0)
            self._renewed_for = state.probe, rule
        if task.gate is not None:
            layout.write_strips(self._hierarchy.spot, task.gate.spot)
        background = layout.planes(int(state.background is not None), real=True)
        if state.background is not None:
            layout.write_detector(background, state.background)
        shifts, phases = task.placement.shifts, state.phases
        state.object = _or_empty(state.object, 3, layout.complex)
        beam = Beam(
            basis=self._probe.basis if shifts is None else self._probe.spectrum,
            weights=_or_empty(task.weights, 2, layout.complex),
            shifts=_or_empty(shifts, 2, np.float64),
            places=layout.places,
            propagators=self._propagators,
            far_field=not self.near_field,
            phases=_or_empty(
                None if phases is None else phases.reshape(*phases.shape[:2], -1), 3, layout.complex
            ),
            pixels=layout.pixels,
        )
        sample = Sample(
            canvas=state.object,
            corners=task.placement.corners @ np.array([state.canvas.shape[1], 1]),
            descent=_or_empty(task.descent, 3, layout.complex),
            inverse_best=_or_empty(task.gate and task.gate.inverse_best, 2, layout.real),
        )
        gains, slopes = _or_empty(task.gains, 1, float), layout.slopes[: 2 * rule.moments]
        predicted = _or_empty(task.predicted, 2, layout.real)
        detector = Detector(
            1 / self.gain, gains, background, rule.poisson, slopes, self._taps, predicted
        )
        deep_alpha = 0.0 if rule.regularization else float(rule.alpha)
        update = Update(float(rule.step), deep_alpha, bool(rule.probe_step), rule.refine_positions)
        self._shared = layout.grid, beam, sample, detector, self._hierarchy, update
        self._table = np.zeros((len(self.work.own), task.n_columns))

    def _renew(self, task: Pass, length: float) -> None:
        """Step the probe, and make what follows from it."""
        layout, rule, hierarchy = self._layout, task.rule, self._hierarchy
        sums, alpha = self._lanes[0][2], float(rule.alpha)
        self._renew_probe(layout.grid, self._probe, sums, hierarchy, length, DAMPING, alpha)
        if not (rule.coherent or rule.regularization):
            return
        probe = layout.read_strips(self._probe.basis)[: self._probe.n_modes]
        for depth, level in enumerate(rule.levels(probe)):
            layout.write_strips(hierarchy.light, level.intensity * 4**depth, depth)
            layout.write_strips(hierarchy.regularization, level.regularization * 4**depth, depth)
            if level.coherence is not None:
                layout.write_strips(hierarchy.coherence, level.coherence, depth)

    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        rule, n_lanes, size = task.rule, self._n_threads, self.frames_per_probe_step
        if rule.probe_step or rule.refine_background:
            # Longer rounds would keep the threads busier, but update the probe too seldom.
            length = max(4, 2 * size // n_lanes)
            if n_lanes > 1 and length * self.window[0] * self.window[1] >= MIN_PIXELS_PER_LANE:
                return rounds(corners, order, self.window, n_lanes, length)
            return [[part] for part in chunks(order, size)]
        if n_lanes == 1 and task.descent is None:
            return [[order]]
        # A gradient is summed wave by wave even on one thread, so its bits never depend on n_jobs.
        writes = bool(rule.step) or task.descent is not None
        return exact_groups(corners, order, self.window, n_lanes, writes=writes)

    def _visit(self, task: Pass, block: Block, group: Group) -> None:
        data = self._table, block.amplitudes, block.frames
        if self._visit_frames is None:
            self._visit_frames = bound(
                visit_frames, *self._shared, *self._lanes[0], *data, group[0]
            )
        n_threads = min(len(group), self._n_threads)
        # Each thread has its own first piece, which keeps its sums repeatable.
        others = iter(group[n_threads:])

        def work(thread: int) -> None:
            self._visit_frames(*self._shared, *self._lanes[thread], *data, group[thread])
            for slots in others:
                self._visit_frames(*self._shared, *self._lanes[thread], *data, slots)

        self._threads_ran = n_threads > 1
        self._crew.run(work, n_threads)

    def _step_probe(self, task: Pass, length: float) -> None:
        layout, (first, *others) = self._layout, (sums for *_, sums in self._lanes)
        for sums in others if self._threads_ran else ():
            for total, own in zip(first, sums, strict=True):
                total.values += own.values
                own.values.fill(0)
        if self.work.is_shared:  # in NumPy's layout, since ranks may differ in their vector width
            if task.placement.shifts is None:
                layout.write_strips(first.descent, self.work.sum(layout.read_strips(first.descent)))
            else:
                layout.write_bands(first.descent, self.work.sum(layout.read_bands(first.descent)))
            layout.write_strips(first.curvature, self.work.sum(layout.read_strips(first.curvature)))
        self._renew(task, length)

    def _finish(self, task: Pass) -> tuple[HostArray, HostArray | None]:
        background = None
        if task.rule.probe_step:
            task.state.basis = self._layout.read_strips(self._probe.basis)
        if task.rule.refine_background:
            fields = [bands.background_sums for _, bands, _ in self._lanes]
            background = np.sum([self._layout.read_detector(field) for field in fields], axis=0)
            for field in fields:
                field.values.fill(0)
        del self._shared  # or the last object would outlive its successor's arrival
        return self._table, background
