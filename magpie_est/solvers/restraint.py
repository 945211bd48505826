"""``restrain=True``: keeping positions and gains from doing harm where they are not needed.

They can do harm in two ways. They follow the noise, which shrinkage cures. And they take up what
belongs to the object or the probe, and give it back only very slowly: a stretch of the scan looks
like a defocus, and a gain that follows the position looks like absorption.
"""

import numpy as np

from ..arrays import HostArray
from ..engines import Engine, Outcome
from ..scan.noise import noise_of
from ..state import State
from .beam import monitored_gains, slow_waves
from .shrinkage import shrunk
from .splines import Splines
from .whole_object import multiply_object

YOUNG = 6  # epochs, in which the object has not yet taken up its own absorption
FADING = 0.5  # of the shading that is moved to the object in a later epoch
DRIFT_ORDERS = 12  # cosines in time, which describe the drift of a source
FRAMES_PER_ORDER = 8  # with fewer, the cosines would describe the shading too
N_NOISE_DRAWS = 8


class Restraint:
    """Shrinks the steps of the positions and of the gains of one scan."""

    def __init__(self, engine: Engine) -> None:
        work = engine.work
        photon = work.once(lambda: noise_of(work.own).resolution)
        mean_frame = work.statistics.mean_frame
        # A lit pixel adds a quarter of a photon to a frame's misfit, and a dark one its counts.
        self._n_lit_pixels = float(np.sum(mean_frame / (mean_frame + photon / 4 + 1e-30)))
        self._power_gain = engine.gain
        flux = work.scan.flux
        self.nominal_logs = (
            np.zeros(len(work.scan)) if flux is None else np.log(monitored_gains(flux))
        )

    def _pixel_variances(self, outcome: Outcome) -> HostArray:
        """The variance of an amplitude in each frame. Whatever the model lacks counts as noise."""
        misfits = np.maximum(outcome.misfits, np.median(outcome.misfits))
        return misfits / self._n_lit_pixels + 1e-30

    def position_moves(self, state: State, moves: HostArray, outcome: Outcome) -> HostArray:
        """The moves that shrink the positions' errors. The scan may turn, but not stretch."""
        # The frames see only the modulus, which is half of the exit wave's curvature.
        precisions = self._power_gain * outcome.position_curvature / 2
        precisions = precisions / self._pixel_variances(outcome)[:, None]
        offsets = state.positions - state.given_positions
        wanted = offsets + moves
        wanted -= wanted.mean(axis=0)

        centred = state.given_positions - state.given_positions.mean(axis=0)
        linear = np.linalg.lstsq(centred, wanted, rcond=1e-2)[0]
        own = wanted - centred @ linear
        own = np.stack([shrunk(own[:, axis], precisions[:, axis]) for axis in (0, 1)], axis=1)
        turn = (linear - linear.T) / 2
        return centred @ turn + own - offsets

    def gain_changes(self, state: State, changes: HostArray, outcome: Outcome) -> HostArray:
        """The changes of the gains' logarithms that shrink them towards the monitor, or 1."""
        assert state.gains is not None
        precisions = outcome.gain_curvature / 4 / self._pixel_variances(outcome)
        offsets = np.log(state.gains) - self.nominal_logs
        wanted = offsets + changes
        level = np.median(wanted)
        return level + shrunk(wanted - level, precisions) - offsets


class Shading:
    """The part of the gains that is smooth in space, which is likelier the sample's absorption."""

    def __init__(self, splines: Splines, nominal_logs: HostArray) -> None:
        self._splines, self._nominal_logs = splines, nominal_logs
        n_frames = len(nominal_logs)
        self._drifts = slow_waves(n_frames, min(DRIFT_ORDERS, 1 + n_frames // FRAMES_PER_ORDER))
        flickers = np.random.default_rng(0).normal(size=(N_NOISE_DRAWS, n_frames))
        shadings = [splines.at_frames(splines.average(self._without_drift(x))) for x in flickers]
        self._share_by_chance = float(np.var(shadings))

    def _without_drift(self, logs: HostArray) -> HostArray:
        return logs - self._drifts @ (self._drifts.T @ logs)

    def move_to_object(self, state: State, step: float) -> None:
        """Dim the object where the gains are low, and raise those gains to match.

        Once the object has settled, the gains keep what a drift in time or chance explains.
        """
        assert state.gains is not None
        logs = np.log(state.gains) - self._nominal_logs
        is_young = state.age < YOUNG
        logs = logs - logs.mean() if is_young else self._without_drift(logs)
        coefficients = self._splines.average(logs)
        shading = self._splines.at_frames(coefficients)
        by_chance = self._share_by_chance * np.var(logs - shading)
        share = 1.0 if is_young else FADING * step * (1 - by_chance / (np.var(shading) + 1e-30))
        if share > 0:
            state.gains = state.gains * np.exp(-share * shading)
            multiply_object(state, self._splines.on(state.canvas, share * coefficients / 2))
