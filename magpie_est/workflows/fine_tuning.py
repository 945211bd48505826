"""From a geometry that is roughly right to its exact scale, shear and turn."""

import math
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..arrays import HostArray
from ..estimators.fitted import state_of
from .maps import IDENTITY, is_near, snapped
from .survey import FIT_EPOCHS, Survey

LONG_EPOCHS = 2 * FIT_EPOCHS
STRAIN_STEP = 0.05
MOST_STEPS = 10
CLEAR_GAIN = 0.12  # of what is unexplained
PROMISING = 0.03  # of the misfit, which one step of the positions would gain
WORTH = 0.85  # of the misfit, which refined positions may leave
LOST = 0.2  # of the signal, unexplained even with refined positions
SNAP = 0.02  # a map this near to a swap or a mirror is taken for one


def affine_change(trial: Any) -> HostArray:
    """The linear map that a fit's refinement has applied to its positions."""
    state = state_of(trial)
    given, refined = (x - x.mean(axis=0) for x in (state.given_positions, state.positions))
    # Errors in the given positions would bias a regression on those.
    return np.linalg.inv(IDENTITY + np.linalg.lstsq(refined, given - refined, rcond=1e-2)[0])


def _scatter(trial: Any) -> float:
    """How far refinement has moved the positions one by one, in pixels rms."""
    state = state_of(trial)
    return float(
        np.std(state.positions - state.given_positions @ affine_change(trial), axis=0).mean()
    )


def _misfit(trial: Any) -> float:
    return math.inf if trial is None else trial.history_["misfit"][-1]


class FineTuning:
    """Improves `linear`, and keeps `trial` as its fit."""

    def __init__(self, survey: Survey, linear: HostArray, probe: HostArray, trial: Any) -> None:
        self._survey, self._probe, self.linear, self.trial = survey, probe, linear, trial
        self.has_loose_positions = self.has_lost_positions = False

    def _loosened(self) -> Any:
        """A fit with refined positions, if that is clearly better."""
        pull, curvature = self._survey.position_terms(self.trial)
        promise = np.sum(pull**2 / (curvature + 0.05 * curvature.mean() + 1e-300))
        if not promise > PROMISING * self.trial.history_["residual"][-1]:
            return None
        loose = self._survey.fit(
            self.linear, self._probe, refine_positions=True, max_iter=LONG_EPOCHS
        )
        if not _misfit(loose) < WORTH * _misfit(self.trial):
            return None
        as_long = self._survey.fit(self.linear, self._probe, max_iter=LONG_EPOCHS)
        return loose if _misfit(loose) < WORTH * _misfit(as_long) else None

    def _straighten(self, *, moves: bool) -> None:
        """Take the affine part of refined positions into the map, for as long as that helps."""
        for attempt in range(4):
            if (loose := self._loosened()) is None:
                return
            if self._survey.score(loose) > LOST and _scatter(loose) > 1:
                self.has_loose_positions = self.has_lost_positions = True
                return  # such errors leave no affine part to be seen
            change = affine_change(loose)
            if not moves or attempt == 3 or is_near(change, IDENTITY, SNAP / 2):
                break
            straight = self._survey.fit(self.linear @ change, self._probe)
            if not _misfit(straight) < WORTH * _misfit(self.trial):
                break
            self.linear, self.trial = self.linear @ change, straight
        # From here on the trials hold each position's own correction, but none of the affine one.
        refined, self.has_loose_positions = state_of(loose).positions, True
        self._survey = self._survey.at(refined @ np.linalg.inv(self.linear @ change))
        self.trial = self._survey.fit(self.linear, self._probe) or loose

    def _best_strain(self, direction: HostArray, epochs: int) -> HostArray | None:
        """The map along `direction` whose fit of so many epochs is best, if clearly so."""
        survey = self._survey

        def at(steps: float) -> HostArray:
            return self.linear @ expm(steps * STRAIN_STEP * direction)

        def score(steps: float) -> float:
            return survey.score(survey.fit(at(steps), self._probe, max_iter=epochs))

        scores = [survey.score(self.trial) if epochs == FIT_EPOCHS else score(0)]
        while len(scores) <= MOST_STEPS and scores[-1] == min(scores):
            scores.append(score(len(scores)))
        if len(scores) < 3 or not min(scores) == scores[-2] < scores[-1] < math.inf:
            return None
        before, least, after = scores[-3:]
        steps = len(scores) - 2 + 0.5 * (before - after) / (before - 2 * least + after)
        clear = max(CLEAR_GAIN * scores[0], survey.unexplained(1.015 * survey.noise))
        return at(steps) if scores[0] - score(steps) > clear else None

    def _descend(self, direction: HostArray) -> bool:
        """Strain the map along `direction`, if whole fits then improve.

        A wrong step can hide behind a wrong defocus, so moving the positions alone is too slow.
        Short fits favour a small scale, whose overlap is larger, so longer ones have the say.
        """
        for epochs in (FIT_EPOCHS, LONG_EPOCHS):
            if (best := self._best_strain(direction, epochs)) is None:
                return False
            linear = best
        self.linear, self.trial = linear, self._survey.fit(linear, self._probe)
        return True

    def _strain(self) -> None:
        """Follow the frames' pull on the scale, and their pull on a shear or a turn."""
        for _ in range(3):
            positions = state_of(self.trial).positions
            pulls, _ = self._survey.position_terms(self.trial)
            pull = (positions - positions.mean(axis=0)).T @ pulls
            scale = np.trace(pull) / 2 * IDENTITY
            parts = [
                x for x in (scale, pull - scale) if np.linalg.norm(x) > 0.4 * np.linalg.norm(pull)
            ]
            parts.sort(key=lambda x: -np.linalg.norm(x))
            if not any(self._descend(x / np.linalg.norm(x, 2)) for x in parts):
                return

    def run(self, *, moves: bool) -> None:
        if self._survey.may_refine_positions or moves:
            self._straighten(moves=moves)
        if moves and not self.has_lost_positions:
            self._strain()
            lengths = self.linear * self._survey.pitch / self._survey.pitch[:, None]
            self.linear = self._survey.in_pixels(snapped(lengths, SNAP))
