"""Short fits on a patch of the scan, and the one comparison that decides between them."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..arrays import HostArray, Shape
from ..engines import DEFAULT_MEMORY_BUDGET, Outcome, SweepRule, Workload
from ..engines.portable import model_frames
from ..estimators import MAGPIE, fitted
from ..estimators.inputs import count_threads
from ..record import apart
from ..scan import Geometry, Scan, access
from ..scan.maps import IDENTITY
from ..scan.noise import featureless_model, noise_of, signal_and_noise, unbiased
from ..scan.sample import read_frames
from ..solvers.schedule import redundancy
from ..state import State
from . import limits
from .patch import cropped, resampled, signal_shape

T = TypeVar("T")
# A trial has its own schedule, and runs on the host in one thread.
TRIAL: dict[str, Any] = {"alpha": "auto", "momentum": 0.7, "coarse_correction": "gated"}
TRIAL |= {"regularization": None, "recycle_phase": False, "init": "auto", "random_state": 0}
TRIAL |= {"whole_object": False}
TRIAL |= {"engine": "auto", "batch_size": None, "n_jobs": None, "callback": None}


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to explain the frames."""

    probe: HostArray  # to start from, for whole or for cropped frames
    origin: str  # of that probe: "stored", "reversed", "handed", "pupil", "lens" or "disc"
    linear: HostArray = field(default_factory=lambda: IDENTITY)  # multiplies the positions
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the estimator and the geometry


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's fit so far. One that has diverged has no state, and loses to any other."""

    candidate: Candidate
    state: State | None = None
    losses: HostArray | float = math.inf  # of each block of held-out pixels
    noise: float = 0.0  # the part of their sum that an exact model would have too
    since: State | None = None  # where the duel that it fought began

    @property
    def loss(self) -> float:
        return float(np.sum(self.losses))


class Margin(NamedTuple):
    """What a challenger must gain, beyond chance, to be worth its price."""

    of_excess: float
    of_signal: float


FREE = Margin(0, 0)  # it has no more unknowns
RICHER = Margin(limits.WORTH, limits.NEGLIGIBLE)
DEAR = Margin(2 * limits.WORTH, limits.DEAR)  # it takes a second fit, or loses something


class Comparison(NamedTuple):
    """How a challenger did against a simpler candidate, on pixels that neither was fitted to."""

    wins: bool
    gain: float  # of the simpler one's excess
    score: float  # the gain over its standard error

    @property
    def figures(self) -> dict[str, float]:
        return {"gain": self.gain, "score": self.score}


def lowest(at: Callable[[float], Trial], first: float) -> float:
    """The size, such as a thickness, at which a trial's loss is least."""
    loss = cache(lambda steps: at(first * limits.SIZE_STEP**steps).loss)
    steps, way = 0, 1 if loss(1) < loss(0) else -1
    while abs(steps) < limits.MOST_SCALE_STEPS // 2 and loss(steps + way) < loss(steps):
        steps += way
    return float(
        first * limits.SIZE_STEP ** (steps + vertex(*(loss(steps + x) for x in (-1, 0, 1))))
    )


def vertex(before: float, middle: float, after: float, reach: float = 1) -> float:
    """Where the parabola through three losses is lowest, in steps from the middle one."""
    bend = before - 2 * middle + after
    return (
        float(np.clip(0.5 * (before - after) / bend, -reach, reach)) if 0 < bend < math.inf else 0.0
    )


class Trials:
    """`parameters` are the estimator's, and `middle` is the position that the patch lies around.

    Trials that are `like` others hold out the same pixels of the same frames, on any grid.
    """

    def __init__(
        self,
        scan: Scan,
        parameters: Mapping[str, Any],
        middle: HostArray | None = None,
        *,
        like: "Trials | None" = None,
        crop: bool = True,
    ) -> None:
        self.parameters = {**parameters, **TRIAL}
        self.n_threads = count_threads(parameters["n_jobs"])
        self.whole_shape = scan.frame_shape
        # Where noise hides the signal, it takes more frames to see it.
        featureless, noise = signal_and_noise(scan, any_gain=True)
        self.noise_share = noise / (featureless or 1)
        self.is_noisy = self.noise_share > limits.NOISY
        if like is None:
            self.shape: Shape = signal_shape(scan) if crop else scan.frame_shape
            count = np.clip(limits.PATCH_PIXELS // math.prod(self.shape), *limits.PATCH_FRAMES)
            count = max(count, limits.PATCH_FRAMES[1] * self.is_noisy)
            count //= 3 if access.is_near_field(scan) else 1  # there, all frames overlap
            self.frames: HostArray = access.middle_frames(scan, count, middle)
        else:
            rows, columns = np.rint(scan.frame_shape / like.growth).astype(int).tolist()
            self.shape, self.frames = (rows, columns), like.frames
        self.growth: HostArray = np.divide(scan.frame_shape, self.shape)
        self.patch = patch = cropped(scan, self.frames, self.shape)
        self.sample = read_frames(patch, np.arange(len(patch)))

        # Blocks of 2 x 2 of the detector's pixels, since it may share its noise between neighbours.
        side = 2 * (scan.geometry.oversampling if scan.geometry else 1)
        pixels = np.arange(math.prod(patch.shape)).reshape(patch.shape)
        corners = pixels[:, : 1 - side : side, : 1 - side : side].ravel()
        corners = corners[np.random.default_rng(0).random(len(corners)) < limits.HELD_OUT]
        self._held: HostArray = corners[:, None] + pixels[0, :side, :side].ravel()
        is_fitted = np.ones(patch.shape, bool)
        is_fitted.ravel()[self._held] = False
        self.seen = access.masked(patch, is_fitted)
        for part in (patch, self.seen):
            access.statistics(part)  # once, for all the copies that trials make
        self.noise = noise_of(scan)
        losses, least = self._losses(featureless_model(self.sample))
        self._made: dict[tuple[int, int, str], tuple[State, Trial]] = {}
        self._featureless = Trial(Candidate(IDENTITY, ""), None, losses, least)

    @property
    def geometry(self) -> Geometry:
        """That of the cropped frames, which has lengths even if the scan has none."""
        assert self.patch.geometry is not None
        return self.patch.geometry

    def at(self, positions: HostArray) -> "Trials":
        """The same frames and held-out pixels, at other `positions` of the whole scan."""
        other = copy.copy(self)
        other.patch, other._made = (
            access.moved(self.patch, positions[self.frames] / self.growth),
            {},
        )
        return other

    def excess(self, trial: Trial) -> float:
        """Its loss above the noise, or else about as much as the noise is uncertain by."""
        return max(trial.loss - trial.noise, limits.NOISE_ERROR * trial.noise, 1e-30)

    def signal(self, trial: Trial) -> float:
        """It is at least what the trial explains and leaves, even if the noise is overestimated."""
        explained = self._featureless.loss - trial.loss
        return max(self.excess(self._featureless), explained + self.excess(trial))

    def unexplained(self, trial: Trial) -> float:
        return math.inf if trial.state is None else self.excess(trial) / self.signal(trial)

    def compare(self, simpler: Trial, challenger: Trial, margin: Margin = RICHER) -> Comparison:
        """The challenger must be better beyond chance, and by enough to matter."""
        if simpler.state is None or challenger.state is None:
            return Comparison(challenger.state is not None, float(simpler.state is None), 0.0)
        gains = simpler.losses - challenger.losses
        gain, excess = float(np.sum(gains)), self.excess(simpler)
        score = gain / (float(np.std(gains)) * math.sqrt(np.size(gains)) or math.inf)
        matters = gain > max(margin.of_excess * excess, margin.of_signal * self.signal(simpler))
        return Comparison(matters and score > limits.SIGNIFICANT, gain / excess, score)

    def fitted_loss(self, trial: Trial) -> float:
        """That of the pixels which are not held out."""
        assert trial.state is not None
        losses = self.noise.deviance(self.sample[1], self._predicted(trial.state))
        return float(losses[self.seen.valid].sum())

    def can_be_beaten(self, trial: Trial) -> bool:
        return self.unexplained(trial) > RICHER.of_signal

    def each(self, work: Callable[[T], Trial], items: Iterable[T]) -> list[Trial]:
        """Side by side. A trial itself has one thread, so no choice depends on their number."""
        if self.n_threads == 1:
            return list(map(work, items))
        with ThreadPoolExecutor(self.n_threads) as pool:
            return list(pool.map(work, items))

    def placed(self, linear: HostArray) -> HostArray:
        """The patch's positions under a map of the scan's."""
        return (self.patch.positions * self.growth) @ linear / self.growth

    def start(
        self, candidate: Candidate, stretches: int = 1, gains: HostArray | None = None
    ) -> Trial:
        """`gains` are those of the whole scan's frames."""
        scan = access.moved(self.patch, self.placed(candidate.linear))
        scan.probe = resampled(candidate.probe, self.shape)
        state = fitted.first_state(self._model(candidate).set_params(alpha=1.0), scan)
        if gains is not None:
            state.gains = gains[self.frames] / np.median(gains[self.frames])
        return self._advanced(candidate, state, stretches)

    def varied(self, trial: Trial, settings: Mapping[str, Any], stretches: int = 2) -> Trial:
        """The same fit, carried on with other settings. It is made once for all who ask."""
        candidate = replace(trial.candidate, settings={**trial.candidate.settings, **settings})
        if trial.state is None:
            return Trial(candidate)
        model, state = self._model(candidate), trial.state
        if (
            key := (id(state), stretches, repr((model.get_params(), apart(candidate.settings)[1])))
        ) not in self._made:
            gains = state.gains if model.refine_gains else None
            background = state.background if model.refine_background else None
            start = replace(state, gains=gains, background=background)
            self._made[key] = state, self._advanced(candidate, start, stretches)
        return replace(self._made[key][1], candidate=candidate)

    def duel(self, trial: Trial, *settings: Mapping[str, Any]) -> list[Trial]:
        """The fit carried on for equally long with each of these settings.

        A winner's next duel begins where its last one did, so its own side is made already.
        """
        start = Trial(trial.candidate, trial.since or trial.state)
        fits = self.each(lambda x: self.varied(start, x), settings)
        return [replace(fit, since=start.state) for fit in fits]

    def race(self, candidates: Sequence[Candidate], rival: Trial | None = None) -> Trial:
        """The best after three stretches. The worst drop out, as does one far behind `rival`."""
        if len(candidates) == 1 and rival is None:
            return self.start(candidates[0], 3)
        field = self.each(self.start, candidates)
        for most in (math.ceil(len(field) / 3), 1):
            field = sorted(field, key=lambda trial: trial.loss)[:most]
            if rival and most == 1 and self.excess(field[0]) > limits.APART * self.excess(rival):
                break
            field = self.each(lambda trial: self.varied(trial, {}, 1), field)
        return field[0] if rival is None or self.compare(rival, field[0]).wins else rival

    def outcome(self, trial: Trial, rule: SweepRule) -> Outcome:
        """What each frame says of a trial."""
        assert trial.state is not None
        work = Workload(access.on_canvas(self.seen, trial.state.canvas))
        return fitted.evaluated(self._model(trial.candidate), trial.state, work, rule)

    def probe_of(self, trial: Trial) -> HostArray:
        """As it has been refined, for the whole frames."""
        if trial.state is None or not self._model(trial.candidate).refine_probe:
            return trial.candidate.probe
        probe = resampled(trial.state.probe, self.whole_shape)
        return probe[0] if trial.state.flat_probe and len(probe) == 1 else probe

    def _model(self, candidate: Candidate) -> MAGPIE:
        return MAGPIE(**{**self.parameters, **apart(candidate.settings)[0]})

    def _advanced(self, candidate: Candidate, state: State, stretches: int) -> Trial:
        # A bold epoch overwrites a pixel about three times. A calm one averages the noise away.
        alpha = max(redundancy(state.probe, state.positions) / 3, 0.01)
        alphas = [min(alpha, 1)] * (stretches * limits.EPOCHS - 1) + [max(3 * alpha, 1)]
        if self.is_noisy:  # the probe's noise, too, which only an alpha above 1 calms
            alphas = [max(alpha, 1) * x for x in [1] * (len(alphas) - 2) + [3, 9]]
        state = replace(state, geometry=replace(self.geometry, **apart(candidate.settings)[1]))
        after = fitted.advanced(self._model(candidate), state, self.seen, alphas)
        if after is None:
            return Trial(candidate)
        losses, least = self._losses(self._predicted(after))
        return Trial(candidate, after, losses, least) if np.isfinite(least) else Trial(candidate)

    def _predicted(self, state: State) -> HostArray:
        return access.to_stored_layout(self.patch, model_frames(state, DEFAULT_MEMORY_BUDGET))

    def _losses(self, model: HostArray) -> tuple[HostArray, float]:
        """Those of the held-out blocks, and what noise alone would give them in all."""
        arrays = *self.sample[1:], model, unbiased(model, self.sample)
        counts, valid, model, level = (x.ravel()[self._held] for x in arrays)
        valid &= counts < (self.patch.saturation or np.inf)
        losses = np.sum(self.noise.deviance(counts, model), axis=1, where=valid)
        return losses, float(np.sum(self.noise.expected(self.noise.deviance, level), where=valid))
