"""Feeds the compiled loop: buffers, the probe's hierarchy, and lanes of frames for threads."""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import numpy as np
import scipy.fft

from ...arrays import HostArray, tiny
from ...multigrid import build_levels, max_levels
from ...physics.probe_refinement import ProbeSums
from ...scan import Scan
from ..engine import N_COLUMNS, Engine, Group, Pass, SweepRule
from ..schedule import chunks, rounds, waves
from ..stream import Block
from ..team import Team
from .cycle import Hierarchy, coarsen, lay_out, weigh
from .fft import aligned_zeros, make_plan, row_length
from .frames import Workspace, visit_frames
from .waves import Constants

# Handing work to a thread takes about as long as updating this many pixels.
MIN_PIXELS_PER_LANE = 2**15


def _taper(frames: HostArray, n_threads: int) -> list[HostArray]:
    """Ever smaller pieces, so that threads finish together even on cores of unequal speed."""
    pieces = []
    while len(frames):
        size = -(-len(frames) // (n_threads + 1))
        pieces.append(frames[:size])
        frames = frames[size:]
    return pieces


class CompiledEngine(Engine):
    """Visits frames one at a time, on as many threads as there are disjoint windows."""

    def __init__(
        self, scan: Scan, like: HostArray, team: Team, memory_budget: int, n_threads: int
    ) -> None:
        super().__init__(scan, like, team, memory_budget)
        self._plan = make_plan(self.window, like.dtype)
        height, width = self.window
        self._pyramid_shape = (
            int(lay_out(self.window, max_levels(self.window))[-1, 0]),
            row_length(width),
        )
        self._workspaces = [self._workspace(like) for _ in range(min(n_threads, len(scan)))]
        self._pool = ThreadPoolExecutor(max(1, n_threads - 1))  # starts no thread until it is used
        self._transfers = None
        if self.transfer is not None:
            self._transfers = self._padded(
                np.stack([self.transfer, self.transfer.conj()]) / (height * width)
            )
        self._probe, self._spectrum = self._padded(like), self._padded(like)
        self._loaded: tuple[Any, ...] = (None, None, None)
        self._levels: list[Hierarchy] = []

    def close(self) -> None:
        self._pool.shutdown()

    def _padded(self, x: HostArray) -> HostArray:
        padded = aligned_zeros((*x.shape[:-1], self._pyramid_shape[1]), x.dtype)
        padded[..., : x.shape[-1]] = x
        return padded

    def _workspace(self, like: HostArray) -> Workspace:
        n_modes, height, _ = like.shape
        length, real = self._pyramid_shape[1], like.real.dtype
        return Workspace(
            plan=self._plan,
            constants=Constants(
                *np.array([0, 1, tiny(like), 1 / self.gain], real), *np.array([0, 1], like.dtype)
            ),
            modes=tuple(range(n_modes)),
            wave=aligned_zeros((n_modes, *self._pyramid_shape), like.dtype),
            shifted=aligned_zeros((n_modes, height, length), like.dtype),
            plane=aligned_zeros((height, length), like.dtype),
            ramps=np.ones((2, 2, max(height, length)), like.dtype),
        )

    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        n_lanes = len(self._workspaces)
        if task.refines_probe:
            if n_lanes == 1:
                return [[part] for part in chunks(order, self.frames_per_probe_step)]
            # Longer rounds would keep the threads busier, but update the probe too seldom.
            length = max(4, 2 * self.frames_per_probe_step // n_lanes)
            return rounds(corners, order, self.window, n_lanes, length)
        if n_lanes == 1 and task.descent is None:
            return [[order]]
        # A gradient is summed wave by wave even on one thread, so its bits never depend on n_jobs.
        writes = task.rule is not None or task.descent is not None
        groups: list[Group] = []
        for wave in waves(corners, order, self.window) if writes else [order]:
            worth = len(wave) * self.window[0] * self.window[1] // MIN_PIXELS_PER_LANE
            lanes = _taper(wave, n_lanes) if min(n_lanes, worth, len(wave)) > 1 else [wave]
            if len(lanes) == 1 and groups and len(groups[-1]) == 1:
                groups[-1] = [np.concatenate([*groups[-1], wave])]
            else:
                groups.append(lanes)
        return groups

    def _load(self, task: Pass) -> None:
        """Prepare the probe and its hierarchy, unless they are those of the last group."""
        shifted = task.placement.shifts is not None
        probe, rule, was_shifted = self._loaded
        if probe is not task.probe or shifted != was_shifted:
            rule = None
            self._probe[..., : self.window[1]] = task.probe
            if shifted:
                self._spectrum[..., : self.window[1]] = scipy.fft.fft2(task.probe, norm="forward")
        if task.rule is not None and rule is not task.rule:
            rule = task.rule
            self._build_levels(task.probe, rule)
        self._loaded = (task.probe, rule, shifted)

    def _build_levels(self, probe: HostArray, rule: SweepRule) -> None:
        height, width = self.window
        if not self._levels:
            # A sub-pixel shift changes the intensity frame by frame, so each thread has its own.
            shape = (2 + len(self._workspaces), *self._pyramid_shape)
            u, coherence, *lights = aligned_zeros(shape, probe.real.dtype)
            grids = lay_out(self.window, rule.n_levels)
            self._levels = [Hierarchy(grids, x, u, coherence, rule.coherent) for x in lights]
        grids, light, u, coherence, _ = self._levels[0]
        weigh(self._probe, light, grids)
        u[:height, :width] = rule.regularization(light[:height, :width])
        if not rule.coherent:
            coarsen(u, grids)
            return
        levels = build_levels(light[:height, :width], u[:height, :width], rule.n_levels, probe[0])
        for depth, level in enumerate(levels[1:], start=1):
            start, rows, columns = grids[depth]
            grid = np.s_[start : start + rows, :columns]
            light[grid], u[grid] = level.intensity * 4**depth, level.regularization * 4**depth
            coherence[grid] = level.coherence

    def _visit(self, task: Pass, block: Block, group: Group) -> tuple[HostArray, ProbeSums | None]:
        self._load(task)
        pieces, results = iter(enumerate(group)), {}

        def work(thread: int) -> None:
            # Pieces are independent, so a faster thread may take more of them.
            for index, slots in pieces:
                results[index] = self._visit_piece(task, block, slots, thread)

        threads = range(1, min(len(group), len(self._workspaces)))
        helpers = [self._pool.submit(work, thread) for thread in threads]
        work(0)
        for helper in helpers:
            helper.result()
        tables, all_sums = zip(*(results[index] for index in range(len(group))), strict=True)
        table = np.concatenate(tables)
        sums = reduce(ProbeSums.plus, all_sums) if task.refines_probe else None
        if sums is None:
            return table, None
        descent, curvature = (x[..., : self.window[1]] for x in sums)
        if task.placement.shifts is not None:
            descent = scipy.fft.ifft2(descent)
        return table, ProbeSums(descent, curvature)

    def _visit_piece(
        self, task: Pass, block: Block, slots: HostArray, thread: int
    ) -> tuple[HostArray, ProbeSums | None]:
        rule, shifts = task.rule, task.placement.shifts
        table, sums = np.zeros((len(slots), N_COLUMNS)), None
        if task.refines_probe:
            sums = ProbeSums.zero(self._probe)
        visit_frames(
            self._workspaces[thread],
            task.object,
            self._probe if shifts is None else self._spectrum,
            block.amplitudes,
            slots,
            block.frames,
            task.placement.corners,
            table,
            shifts,
            self._transfers,
            task.phases,
            None if rule is None else self._levels[0 if shifts is None else thread],
            sums,
            (rule is not None and rule.refine_positions) or None,
            task.descent,
        )
        return table, sums
