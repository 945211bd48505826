"""The epoch of rPIE and MAGPIE (the paper's algorithms 1 and 4), with its optional extras."""

import numpy as np

from ..arrays import Array, HostArray, copy, move, namespace, to_host
from ..engines import Engine, Measures, Pass, SweepRule
from ..engines.engine import CURVATURE, PULL
from ..physics.position_refinement import position_moves
from ..physics.probe_refinement import centroid, mix, orthogonal_mixing, power, relaxation
from .momentum import extrapolate
from .solver import Solver
from .state import State

MAX_PROBE_DRIFT = 1 / 32  # of the frame's size
FIRST_POSITION_EPOCH = 2  # an object with no features yet says nothing about positions


class Sweeps(Solver):
    """Updates the windows one by one, in a new random order each epoch."""

    def __init__(self, engine: Engine, state: State, rule: SweepRule, momentum: float) -> None:
        super().__init__(engine, state)
        self.rule, self.momentum = rule, momentum
        self.pace = (1 - momentum) ** -0.5

    def step(self) -> Measures:
        state, rule = self.state, self.rule
        extrapolate(state, self.momentum, probe_too=rule.refine_probe)
        if rule.refine_probe and state.epoch > 0:
            self._normalize_probe()
        task = Pass(
            state.object, state.probe, self.engine.place(state.positions), state.phases, rule
        )
        task.probe_relaxation = relaxation(state.epoch)
        measures, table = self.engine.run(task, state.rng())
        state.object, state.probe, state.phases = task.object, task.probe, task.phases
        if not np.isfinite(measures.misfit):
            return measures
        if rule.refine_probe and state.probe.shape[0] > 1:
            self._orthogonalize()
        if rule.refine_positions and state.epoch >= FIRST_POSITION_EPOCH:
            self._move_positions(table)
        return measures

    def _orthogonalize(self) -> None:
        """Mix the modes, and with them all that is remembered per mode."""
        state = self.state
        mixing = orthogonal_mixing(state.probe)
        state.probe = mix(mixing, state.probe)
        if state.previous_probe is not None:
            state.previous_probe = mix(mixing, state.previous_probe)
        if state.phases is not None:
            state.phases = mix(mixing, state.phases)

    def _normalize_probe(self) -> None:
        """Undo fading and drifting, which the data cannot see if the object makes up for them."""
        state = self.state
        xp = namespace(state.probe)
        *centre, now = to_host(
            xp.concat([centroid(state.probe), power(state.probe)[None]])
        ).tolist()
        if not 0 < now < np.inf:
            return  # the sweep that follows reports the divergence
        scale = (state.probe_power / now) ** 0.5
        state.probe = state.probe * scale
        state.object *= 1 / scale
        if state.previous is not None:
            state.previous *= 1 / scale
        if state.previous_probe is not None:
            state.previous_probe = state.previous_probe * scale
        drift = np.array(centre) - np.asarray(state.probe_centre)
        limit = np.maximum(MAX_PROBE_DRIFT * np.array(self.engine.window), 1)
        # In the near field the frames pin the probe down.
        if self.engine.transfer is None and (np.abs(drift) > limit).any():
            rows, columns = (-round(x) for x in drift)
            state.probe = xp.roll(state.probe, (rows, columns), axis=(1, 2))
            state.object = _slide(state.object, rows, columns)
            state.previous = state.previous_probe = None

    def _move_positions(self, table: HostArray) -> None:
        state, team = self.state, self.engine.team
        n_frames = len(self.engine.statistics.totals)
        typical = float(team.sum(table[:, CURVATURE].sum(axis=0)).mean()) / n_frames
        moves = np.nan_to_num(position_moves(table[:, PULL], table[:, CURVATURE], typical))
        # Moving every window alike only moves the object, so the mean position stays.
        state.positions = state.positions + moves - team.sum(moves.sum(axis=0)) / n_frames


def _slide(image: Array, rows: int, columns: int) -> Array:
    """`image` moved by whole pixels, with its edge repeated."""
    xp = namespace(image)
    for axis, shift in enumerate((rows, columns)):
        source = np.clip(np.arange(image.shape[axis]) - shift, 0, image.shape[axis] - 1)
        image = xp.take(image, move(source, image), axis=axis)
    return copy(image)
