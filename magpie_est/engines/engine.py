"""What a pass over the frames is, whichever engine runs it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, HostArray, to_host, zeros
from ..multigrid import Level, build_levels, rpie_regularization
from ..physics.probe_refinement import step_length
from ..physics.projection import intensity
from ..physics.propagation import power_gain
from ..scan import access
from ..scan.canvas import Canvas, Placement, nearest_pixel
from ..state import State
from .gating import Gate, make_gate
from .kernels import table as columns
from .stream import Block, FrameStream
from .workload import Workload

# Ranks that refine one probe must not let their parts of the object drift apart for long.
PROBE_STEPS_PER_BLEND = 6


class Measures(NamedTuple):
    """How well an object fits the data."""

    residual: float
    criterion: float
    misfit: float
    exact: bool  # False if each frame was measured during a sweep, just before its update


class Outcome(NamedTuple):
    """What a pass found. Arrays have a row for every frame, and zeros for whatever was off."""

    measures: Measures
    misfits: HostArray
    position_pull: HostArray
    position_curvature: HostArray
    gain_pull: HostArray
    gain_curvature: HostArray
    moments: HostArray
    weight_pulls: HostArray
    background_terms: HostArray | None
    descent: Array | None  # the negative gradient


@dataclass(frozen=True)
class SweepRule:
    """How a sweep updates each window. The default only measures."""

    step: float = 0.0  # the share of each V-cycle's update that is applied
    alpha: float = 0.0
    regularization: Callable[[Array], Array] | None = None  # from |Q|^2 to u, in alpha's place
    n_levels: int = 0
    coherent: bool = False  # whether the paper's W_u applies: one fixed mode on whole pixels
    gated: bool = False
    poisson: bool = False
    probe_step: float = 0.0
    refine_positions: bool = False
    refine_background: bool = False
    moments: bool = False

    def levels(self, probe: Array) -> list[Level]:
        light = intensity(probe)
        own = self.regularization
        u = rpie_regularization(light, self.alpha) if own is None else own(light)
        return build_levels(light, u, self.n_levels, probe[0, ...] if self.coherent else None)


@dataclass
class Pass:
    """One pass, which updates `state` as it goes. Its arrays cover this process's frames."""

    state: State
    rule: SweepRule
    placement: Placement
    gains: HostArray | None
    weights: HostArray | None
    gate: Gate | None
    descent: Array | None
    predicted: HostArray | None = None  # takes the model's frames, where the pass only predicts

    @property
    def n_columns(self) -> int:
        return columns.WEIGHT_PULLS + (0 if self.weights is None else 2 * self.weights.shape[1])


# Frames that see one probe, as pieces of indices into a block: batches, or lanes for threads.
Group = list[HostArray]


class Engine(ABC):
    """Runs passes over one scan. Subclasses say how frames are grouped and visited."""

    def __init__(self, work: Workload, stream: FrameStream) -> None:
        self.work, self.window, self._stream = work, work.scan.frame_shape, stream
        if not work.statistics.totals.any():
            raise ValueError("frames has no counts in any valid pixel. Check frames and valid.")
        scanned = Canvas.around(work.scan.positions, self.window)
        self.unknowns_per_datum = math.prod(scanned.shape) / float(work.statistics.n_valid.sum())
        self.near_field = access.is_near_field(work.scan)
        self.gain = power_gain(self.window, near_field=self.near_field)
        self._lit_by: tuple[Array, HostArray | None] = (None, None)
        self._gate: Gate | None = None

    @property
    def frames_per_probe_step(self) -> int:
        """Enough to average the noise and fill a batch, with some 32 steps left per epoch."""
        return min(max(len(self.work.own) // 32, 4), 256)

    @abstractmethod
    def _begin(self, task: Pass) -> None: ...

    @abstractmethod
    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        """Arrange the frames of a block, whose windows are at `corners`."""

    @abstractmethod
    def _visit(self, task: Pass, block: Block, group: Group) -> None: ...

    @abstractmethod
    def _step_probe(self, task: Pass, length: float) -> None:
        """Step by what the frames of all processes have said since the last step."""

    @abstractmethod
    def _finish(self, task: Pass) -> tuple[HostArray, HostArray | None]:
        """Bring the state up to date. Returns the table, and the background's terms."""

    @abstractmethod
    def predict(self, state: State) -> Array:
        """The model's intensities at this process's frames, laid out as the model's."""

    def close(self) -> None:  # noqa: B027
        """Release any threads."""

    def sweep(self, state: State, rule: SweepRule) -> Outcome:
        """Update every window once, in this epoch's random order."""
        return self._run(self._task(state, rule), state.rng())

    def evaluate(self, state: State, rule: SweepRule | None = None) -> Outcome:
        """Measure exactly. It must not change the course of a fit, so it records no phases."""
        task = self._task(replace(state, phases=None), rule or SweepRule())
        return self._run(task, np.random.default_rng(0))

    def gradient(self, state: State) -> Outcome:
        """Measure exactly, and sum the negative gradient."""
        task = self._task(state, SweepRule())
        task.descent = zeros(state.object.shape, state.object)
        # Any order will do, but a shuffled one has wide waves.
        return self._run(task, np.random.default_rng(0))

    def _task(self, state: State, rule: SweepRule) -> Pass:
        own = self.work.frames
        placement = state.canvas.place(state.positions[own], self.window)
        probe, positions = self._lit_by
        if rule.step and (probe is not state.probe or positions is not state.positions):
            self._lit_by, self._gate = (state.probe, state.positions), None
            self.work.weigh(state.probe, placement.corners)
        if rule.gated and self._gate is None:
            corners = nearest_pixel(state.positions - state.canvas.origin)
            corners[own] = placement.corners
            self._gate = make_gate(to_host(intensity(state.probe)), corners, state.canvas.shape)
        gains, weights = (None if x is None else x[own] for x in (state.gains, state.weights))
        gate = self._gate if rule.gated else None
        return Pass(state, rule, placement, gains, weights, gate, None)

    def _run(self, task: Pass, rng: np.random.Generator) -> Outcome:
        work, state, rule = self.work, task.state, task.rule
        self._begin(task)
        jobs = self._jobs(task, rng)
        for step, job in enumerate(work.in_step(jobs) if rule.probe_step else jobs, start=1):
            if job is not None:
                self._visit(task, *job)
            if rule.probe_step:
                count = work.sum(np.array([0 if job is None else sum(map(len, job[1]))]))
                self._step_probe(task, rule.probe_step * step_length(int(count[0])))
                if step % PROBE_STEPS_PER_BLEND == 0:
                    state.object = work.blend(state.object)
        table, background_terms = self._finish(task)
        if rule.step:
            state.object = work.blend(state.object)
        table = work.all_frames(table)
        weights = table[:, columns.WEIGHT_PULLS :]
        return Outcome(
            self._measures(table, exact=not rule.step),
            table[:, columns.MISFIT],
            table[:, columns.POSITION_PULL : columns.POSITION_PULL + 2],
            table[:, columns.POSITION_CURVATURE : columns.POSITION_CURVATURE + 2],
            table[:, columns.GAIN_PULL],
            table[:, columns.GAIN_CURVATURE],
            table[:, columns.MOMENTS : columns.WEIGHT_PULLS],
            weights[:, ::2] + 1j * weights[:, 1::2],
            None if background_terms is None else work.sum(background_terms),
            task.descent,
        )

    def _jobs(self, task: Pass, rng: np.random.Generator) -> Iterator[tuple[Block, Group]]:
        for block in self._stream.blocks(rng):
            corners = task.placement.corners[block.frames]
            for group in self._groups(task, corners, rng.permutation(len(corners))):
                yield block, group

    def _measures(self, table: HostArray, *, exact: bool) -> Measures:
        misfit = float(table[:, columns.MISFIT].sum())
        gradient_norm = float(np.sqrt(table[:, columns.GRADIENT_SQUARED]).mean())
        return Measures(
            residual=0.5 * misfit / self.gain,
            criterion=gradient_norm / math.sqrt(math.prod(self.window)),
            misfit=misfit / float(self.work.statistics.totals.sum()),
            exact=exact,
        )
