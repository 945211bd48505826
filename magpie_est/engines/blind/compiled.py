"""The blind step, frame by frame, around the compiled engine's own."""

from ...arrays import HostArray
from ...state import State
from ..compiled import CompiledEngine
from ..engine import Group, Pass
from ..kernels.jit import bound
from ..stream import Block
from ..workload import Workload
from .kernels import keep_window, take_means, weigh_coherently


class CompiledBlindEngine(CompiledEngine):
    """Each frame needs the probe that the last one left, so a sweep runs on one thread."""

    def __init__(
        self, work: Workload, state: State, memory_budget: int, n_threads: int, probe_alpha: float
    ) -> None:
        super().__init__(work, state, memory_budget, n_threads)
        self._probe_alpha = probe_alpha
        self._old_window = self._layout.planes(1)
        self._binned_probe = self._layout.pyramids(1, real=False)

    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        return [[order]] if task.rule.step else super()._groups(task, corners, order)

    def _visit(self, task: Pass, block: Block, group: Group) -> None:
        if not task.rule.step:
            return super()._visit(task, block, group)
        (order,), grid, canvas = group, self._layout.grid, task.state.object
        corners = task.placement.corners[block.frames[order]] @ [canvas.shape[2], 1]
        _, _, sums = self._lanes[0]
        old, probe, hierarchy = self._old_window, self._probe, self._hierarchy
        alpha, probe_alpha = float(task.rule.alpha), self._probe_alpha
        keep = bound(keep_window, grid, canvas, 0, old)
        finish = bound(take_means, grid, canvas, 0, old, probe, sums, probe_alpha)
        weigh = bound(weigh_coherently, probe.basis, hierarchy, self._binned_probe)
        for place, corner in enumerate(corners.tolist()):
            keep(grid, canvas, corner, old)
            super()._visit(task, block, [order[place : place + 1]])
            finish(grid, canvas, corner, old, probe, sums, probe_alpha)
            self._renew_probe(grid, probe, sums, hierarchy, 0.0, 0.0, alpha)
            if task.rule.coherent:
                weigh(probe.basis, hierarchy, self._binned_probe)

    def _step_probe(self, task: Pass, length: float) -> None:
        """Nothing is left to do, since each frame has stepped it."""
