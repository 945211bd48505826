"""What a pass over the frames is, whichever engine runs it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, HostArray, move, namespace, to_host
from ..physics.probe_refinement import ProbeSums, step_probe
from ..physics.propagation import power_gain, transfer_function
from ..scan import Scan
from ..scan.canvas import Canvas, Placement
from .stream import Block, FrameStream
from .team import Team

# Ranks that refine one probe must not let their parts of the object drift apart for long.
PROBE_STEPS_PER_BLEND = 6

# Columns of the table that a pass fills, a row per frame.
MISFIT, GRADIENT_SQUARED, PULL, CURVATURE, N_COLUMNS = 0, 1, slice(2, 4), slice(4, 6), 6


class Measures(NamedTuple):
    """How well an object fits the data."""

    residual: float
    criterion: float
    misfit: float
    exact: bool  # False if each frame was measured during a sweep, just before its update


@dataclass(frozen=True)
class SweepRule:
    """How a sweep updates each window."""

    regularization: Callable[[Array], Array]  # from the probe's intensity to u
    n_levels: int
    coherent: bool  # whether the paper's W_u applies: one fixed mode on whole pixels
    refine_probe: bool = False
    refine_positions: bool = False


@dataclass
class Pass:
    """What a pass reads, and what it updates as it goes.

    With a `rule` it updates `object`. Without one it only measures, and adds the negative
    gradient to `descent` if there is one.
    """

    object: Array
    probe: Array
    placement: Placement
    phases: Array | None = None
    rule: SweepRule | None = None
    descent: Array | None = None
    probe_relaxation: float = 1.0

    @property
    def refines_probe(self) -> bool:
        return self.rule is not None and self.rule.refine_probe


# Frames that see one probe, as pieces of indices into a block: batches, or lanes for threads.
Group = list[HostArray]


class Engine(ABC):
    """Runs passes over one scan. Subclasses say how frames are grouped and visited."""

    def __init__(self, scan: Scan, like: Array, team: Team, memory_budget: int) -> None:
        self.scan, self.team, self.window = scan, team, scan.frame_shape
        self.statistics = team.statistics(scan)
        if not self.statistics.totals.any():
            raise ValueError("frames has no counts in any valid pixel. Check frames and valid.")
        scanned = Canvas.around(team.all_frames(scan.positions), self.window)
        self.unknowns_per_datum = math.prod(scanned.shape) / float(self.statistics.n_valid.sum())
        self.gain = power_gain(self.window, near_field=scan._is_near_field)
        transfer = transfer_function(scan.geometry, self.window)
        self.transfer = None if transfer is None else move(transfer, like, like.dtype)
        self._stream = FrameStream(scan, like, memory_budget)
        self._weighed_probe = None

    @property
    def frames_per_probe_step(self) -> int:
        """Enough to average the noise and fill a batch, with some 32 steps left per epoch."""
        return min(max(len(self.scan) // 32, 4), 256)

    @abstractmethod
    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        """Arrange the frames of a block, whose windows are at `corners`."""

    @abstractmethod
    def _visit(self, task: Pass, block: Block, group: Group) -> tuple[Array, ProbeSums | None]:
        """Run a group. Returns the table's rows for its frames, and its say on the probe."""

    def close(self) -> None:  # noqa: B027
        """Release any threads."""

    def place(self, positions: HostArray) -> Placement:
        return self.scan._canvas.place(positions, self.window)

    def evaluate(self, task: Pass) -> Measures:
        """Measure `task.object` exactly."""
        # Any order will do, but a shuffled one has wide waves.
        return self.run(task, np.random.default_rng(0))[0]

    def run(self, task: Pass, rng: np.random.Generator) -> tuple[Measures, HostArray]:
        """Visit every frame once, in random order. Returns the measures and the table."""
        if task.rule is not None and self._weighed_probe is not task.probe:
            self.team.weigh(task.probe, task.placement.corners)
            self._weighed_probe = task.probe
        frames, rows = [], []
        jobs = self._jobs(task, rng)
        for step, job in enumerate(
            self.team.in_step(jobs) if task.refines_probe else jobs, start=1
        ):
            sums, count = None, 0
            if job is not None:
                block, group = job
                table, sums = self._visit(task, block, group)
                frames.append(block.frames[np.concatenate(group)])
                rows.append(table)
                count = len(frames[-1])
            if task.refines_probe:
                self._step_probe(task, sums, count)
                if step % PROBE_STEPS_PER_BLEND == 0:
                    task.object = self.team.blend(task.object)
        if task.rule is not None:
            task.object = self.team.blend(task.object)
        table = to_host(namespace(rows[0]).concat(rows)).astype(np.float64)
        table = table[np.argsort(np.concatenate(frames))]
        return self._measures(table, exact=task.rule is None), table

    def _jobs(self, task: Pass, rng: np.random.Generator) -> Iterator[tuple[Block, Group]]:
        for block in self._stream.blocks(rng):
            corners = task.placement.corners[block.frames]
            for group in self._groups(task, corners, rng.permutation(len(corners))):
                yield block, group

    def _step_probe(self, task: Pass, sums: ProbeSums | None, count: int) -> None:
        probe, team = task.probe, self.team
        if sums is None:  # this rank has run out of frames before the others
            sums = ProbeSums.zero(probe)
        count = int(team.sum(np.array([count]))[0])
        total = ProbeSums(team.sum(sums.descent), team.sum(sums.curvature))
        task.probe = step_probe(probe, total, count, task.probe_relaxation)

    def _measures(self, table: HostArray, *, exact: bool) -> Measures:
        own = np.array([table[:, MISFIT].sum(), np.sqrt(table[:, GRADIENT_SQUARED]).sum()])
        misfit, gradient_norms = self.team.sum(own).tolist()
        totals = self.statistics.totals
        return Measures(
            residual=0.5 * misfit / self.gain,
            criterion=gradient_norms / (len(totals) * math.sqrt(math.prod(self.window))),
            misfit=misfit / float(totals.sum()),
            exact=exact,
        )
