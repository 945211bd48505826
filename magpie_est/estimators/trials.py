"""Trial fits: the one way in which starts and models are run and compared.

A trial is a fit of a candidate to a patch of the scan. A tenth of the patch's pixels is held out
of every trial, and a trial's loss is how badly it predicts those. More unknowns always lower the
misfit of the fitted pixels, but they lower this loss only if they are real.

Two words measure a loss. Its *excess* is what lies above the loss of noise alone. The *signal* is
the excess of the mean frame as a model of every frame: all that there is for an image to explain.
"""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import HostArray, Shape
from ..engines import Outcome, SweepRule, Workload
from ..record import apart
from ..scan import Geometry, Scan, access
from ..scan.cropping import resampled
from ..scan.maps import IDENTITY
from ..scan.noise import featureless_model, noise_of, signal_and_noise
from ..scan.patch import cropped, signal_shape
from ..scan.sample import read_frames
from ..solvers.schedule import LEAST_OVERLAP, frames_per_pixel, redundancy
from ..state import State
from . import fitted
from .inputs import count_threads

HELD_OUT = 0.1  # of the pixels
NOISE_BLOCKS = 2**15  # that give the loss of noise alone far better than the noise is known
SIGNIFICANT = 3.0  # standard errors; chance gives as much once in 700 times
NOISE_ERROR = 0.02  # of the noise, which is known no better; the least excess that is believed
NOISY = 0.55  # of the mean frame's misfit; with more noise, an excess is lost in its uncertainty
HOPELESS = 4.0  # times the holder's excess, for a challenger that need not run its last lap
CONVERGED = 0.5  # of what a challenger must gain; a holder that last gained less runs no more
SURVIVORS = 1 / 3  # of the challengers, after the first lap of a race
OVERWRITES = 3.0  # times that a bold epoch replaces a pixel of the object
CALMING = 3.0  # the rise of alpha in each of the last epochs, which averages the noise away

# A trial has its own schedule, and runs on the host in one thread.
TRIAL_PARAMETERS: dict[str, Any] = {
    "alpha": "auto",
    "momentum": 0.7,
    "coarse_correction": "gated",
    "regularization": None,
    "prior": None,  # it is meant for the whole image, at its own pixel size
    "recycle_phase": False,
    "init": "auto",
    "random_state": 0,
    "whole_object": False,
    "warm_start": False,
    "engine": "auto",
    "batch_size": None,
    "n_jobs": None,
    "callback": None,
}


class PatchSize(NamedTuple):
    """How much of a scan the trials see."""

    pixels: int  # in all frames together
    least_frames: int
    most_frames: int
    signal_kept: float  # by the crop of the frames
    with_scatter: bool = True  # whether the crop leaves room around the beam


# Several beams across, which is enough to tell starts apart.
SMALL_PATCH = PatchSize(2**18, 120, 256, 0.92, with_scatter=False)


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to explain the frames."""

    probe: HostArray  # to start from, for whole or for cropped frames
    origin: str  # of that probe: "stored", "reversed", "handed", "pupil", "lens" or "disc"
    linear: HostArray = field(default_factory=lambda: IDENTITY)  # multiplies the positions
    settings: Mapping[str, Any] = field(default_factory=dict)  # of the estimator and the geometry
    alpha: float | None = None  # of its bold epochs; None suits the scan's overlap

    def with_settings(self, **settings: Any) -> "Candidate":
        return replace(self, settings={**self.settings, **settings})


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate's fit so far. One that has diverged has an infinite loss, and runs no further."""

    candidate: Candidate
    state: State
    losses: HostArray | float = math.inf  # of each block of held-out pixels
    noise: float = 0.0  # the part of their sum that an exact model would have too
    fitted_loss: float = math.inf  # the same as their sum, for as many pixels that were fitted
    has_diverged: bool = False
    last_gain: float = math.inf  # the fall of its loss in its last run

    @property
    def loss(self) -> float:
        return float(np.sum(self.losses))

    @cached_property
    def overlaps(self) -> bool:
        """Whether its frames overlap. If not, each fits by itself, and its loss proves nothing."""
        if self.has_diverged:
            return False
        return frames_per_pixel(self.state.probe, self.state.positions) >= LEAST_OVERLAP

    def varied(self, state: State | None = None, **settings: Any) -> "Trial":
        """The same fit, to go on with other settings or from another state. It has no loss yet."""
        candidate = self.candidate.with_settings(**settings)
        return Trial(candidate, state or self.state, has_diverged=self.has_diverged)


class Margin(NamedTuple):
    """What a challenger must gain, beyond chance, to be worth its price."""

    of_excess: float
    of_signal: float
    if_fitted_too: bool = False  # only what it also gains on the fitted pixels counts


ANY_GAIN = Margin(0, 0)


class Comparison(NamedTuple):
    """How a challenger did against the holder, on pixels that neither was fitted to."""

    holder: Trial
    challenger: Trial
    wins: bool
    gain: float  # of the holder's excess
    score: float  # the gain over its standard error

    @property
    def winner(self) -> Trial:
        return self.challenger if self.wins else self.holder

    @property
    def figures(self) -> dict[str, float]:
        return {"gain": self.gain, "score": self.score}


def lowest_point(loss_at: Callable[[int], float], most_steps: int) -> float:
    """Walk downhill from step 0, and return the fractional step at which the loss is least."""
    loss_at = cache(loss_at)
    step, direction = 0, 1 if loss_at(1) < loss_at(0) else -1
    while abs(step) < most_steps and loss_at(step + direction) < loss_at(step):
        step += direction
    return step + vertex(loss_at(step - 1), loss_at(step), loss_at(step + 1))


def vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three losses is lowest, within a step of the middle one."""
    curvature = before - 2 * middle + after
    if not 0 < curvature < math.inf:
        return 0.0
    return float(np.clip(0.5 * (before - after) / curvature, -1, 1))


class Blocks(NamedTuple):
    """Blocks of 2 x 2 of the detector's pixels that a trial is scored on, with a row for each.

    Single pixels would not do, since a detector may share its noise between neighbours.
    """

    places: HostArray  # in the patch's frames, laid out as the model's and flattened
    counts: HostArray
    is_scored: HostArray  # false at masked and at saturated pixels


def _draw_blocks(patch: Scan) -> tuple[HostArray, HostArray]:
    """The flat indices of the blocks to hold out, and of as many others."""
    side = 2 * (patch.geometry.oversampling if patch.geometry else 1)
    n_frames, height, width = patch.shape
    draws = np.random.default_rng(0).random((n_frames, height // side, width // side), np.float32)
    within = np.add.outer(width * np.arange(side), np.arange(side)).ravel()

    def indices(is_drawn: HostArray) -> HostArray:
        frames, rows, columns = np.nonzero(is_drawn)
        corners = (frames * height + side * rows) * width + side * columns
        return corners[:, None] + within

    return indices(draws < HELD_OUT), indices(draws > 1 - HELD_OUT)


class Trials:
    """Runs and compares trials on one patch of a scan.

    Parameters
    ----------
    scan : Scan
    model : estimator
        Gives the kind of estimator, and the parameters that no candidate sets.
    size : PatchSize
    middle : array of shape (2,), optional
        The position that the patch lies around. The default is the middle of the lit frames.
    like : Trials, optional
        Use its frames and hold out the same pixels, so that its trials compare with these.
    """

    def __init__(
        self,
        scan: Scan,
        model: Any,
        size: PatchSize = SMALL_PATCH,
        middle: HostArray | None = None,
        *,
        like: "Trials | None" = None,
    ) -> None:
        self._kind, self._n_threads = type(model), count_threads(model.n_jobs)
        self._parameters = model.get_params()
        self._parameters |= {n: x for n, x in TRIAL_PARAMETERS.items() if n in self._parameters}
        self.whole_shape, self.noise = scan.frame_shape, noise_of(scan)
        featureless, noise = signal_and_noise(scan, any_gain=True)
        self.noise_share = noise / (featureless or 1)
        self.is_noisy = self.noise_share > NOISY
        if like is None:
            self.shape: Shape = signal_shape(scan, size.signal_kept, with_scatter=size.with_scatter)
            middle = access.lit_middle(scan) if middle is None else middle
            self.frames: HostArray = access.middle_frames(scan, self._n_frames(scan, size), middle)
        else:
            rows, columns = np.rint(scan.frame_shape / like.coarsening).astype(int).tolist()
            self.shape, self.frames = (rows, columns), like.frames
        self.coarsening: HostArray = np.divide(scan.frame_shape, self.shape)
        self.patch = cropped(scan, self.frames, self.shape)
        self._hold_out()

    def _n_frames(self, scan: Scan, size: PatchSize) -> int:
        # Where noise hides the signal, it takes more frames to see it.
        least = max(size.least_frames, SMALL_PATCH.most_frames * self.is_noisy)
        count = int(np.clip(size.pixels // math.prod(self.shape), least, size.most_frames))
        # In the near field all frames overlap, so fewer will do.
        return count // 3 if access.is_near_field(scan) and count == least else count

    def _hold_out(self) -> None:
        patch = self.patch
        held_out, others = _draw_blocks(patch)
        is_fitted = np.ones(patch.shape, bool)
        is_fitted.ravel()[held_out] = False
        self.seen = access.keeping(access.masked(patch, is_fitted))
        for scan in (patch, self.seen):
            access.statistics(scan)  # once, for all the copies that trials make

        sample, n_pixels = read_frames(patch, np.arange(len(patch))), math.prod(self.shape)
        in_model = access.to_stored_layout(patch, np.arange(n_pixels).reshape(self.shape)).ravel()

        def blocks(indices: HostArray) -> Blocks:
            counts, pixels = sample.counts.ravel()[indices], indices % n_pixels
            is_scored = sample.valid.ravel()[indices] & (counts < (patch.saturation or np.inf))
            return Blocks(indices - pixels + in_model[pixels], counts, is_scored)

        self._held_out, self._fitted = blocks(held_out), blocks(others)
        self._mean_frame = access.to_model_layout(patch, sample.mean_frame)
        featureless = access.to_model_layout(patch, featureless_model(sample))
        losses, self._featureless_noise, _ = self._score(featureless)
        self._featureless_loss = float(losses.sum())

    def _losses(self, blocks: Blocks, frames: HostArray) -> HostArray:
        deviances = self.noise.deviance(blocks.counts, frames.ravel()[blocks.places])
        return np.einsum("bp,bp->b", deviances, blocks.is_scored)

    def _noise_loss(self, frames: HostArray) -> float:
        """The held-out loss that noise alone would give, estimated from some of the blocks."""
        is_scored = self._held_out.is_scored
        stride = len(is_scored) // NOISE_BLOCKS + 1
        places = self._held_out.places[::stride][is_scored[::stride]]
        # A fit of amplitudes has too few counts where they are low, which would hide noise.
        unbiasing = (self._mean_frame / (frames.mean(axis=0) + 1e-30)).ravel()
        levels = frames.ravel()[places] * unbiasing[places % len(unbiasing)]
        expected = self.noise.expected(self.noise.deviance, levels)
        return float(expected.sum() * is_scored.sum() / max(len(places), 1))

    def _score(self, frames: HostArray) -> tuple[HostArray, float, float]:
        """The fields of a `Trial` that predicts these frames: its losses, noise and fitted loss."""
        fitted_loss = float(self._losses(self._fitted, frames).sum())
        return self._losses(self._held_out, frames), self._noise_loss(frames), fitted_loss

    @property
    def geometry(self) -> Geometry:
        """That of the cropped frames, which has lengths even if the scan has none."""
        assert self.patch.geometry is not None
        return self.patch.geometry

    def at(self, positions: HostArray) -> "Trials":
        """The same frames and held-out pixels, at other `positions` of the whole scan."""
        other = copy.copy(self)
        other.patch = access.moved(self.patch, positions[self.frames] / self.coarsening)
        return other

    def placed(self, linear: HostArray) -> HostArray:
        """The patch's positions under a map of the whole scan's."""
        return (self.patch.positions * self.coarsening) @ linear / self.coarsening

    def model_of(self, candidate: Candidate) -> Any:
        """The estimator that fits a candidate."""
        return self._kind(**self._parameters | apart(candidate.settings)[0])

    def probe_of(self, trial: Trial) -> HostArray:
        """A trial's probe as it has been refined, for the whole frames."""
        if trial.has_diverged or not self.model_of(trial.candidate).refine_probe:
            return trial.candidate.probe
        probe = resampled(trial.state.probe, self.whole_shape)
        return probe[0] if trial.state.flat_probe and len(probe) == 1 else probe

    def outcome(self, trial: Trial, rule: SweepRule) -> Outcome:
        """What each frame says of a trial."""
        work = Workload(access.on_canvas(self.seen, trial.state.canvas))
        return fitted.evaluated(self.model_of(trial.candidate), trial.state, work, rule)

    # Running.

    def begin(self, candidate: Candidate) -> Trial:
        """A trial before its first epoch."""
        scan = access.moved(self.patch, self.placed(candidate.linear))
        scan.probe = resampled(candidate.probe, self.shape)
        model = self.model_of(candidate).set_params(alpha=1.0)
        return Trial(candidate, fitted.first_state(model, scan))

    def _alphas(self, trial: Trial, n_epochs: int) -> list[float]:
        """Bold epochs, and then calm ones that average the noise away."""
        bold = trial.candidate.alpha
        by_overlap = max(redundancy(trial.state.probe, trial.state.positions) / OVERWRITES, 0.01)
        if bold is not None:
            calm_alphas = [CALMING, CALMING**2] if bold >= 1 else [1, CALMING]
        elif self.is_noisy:  # the probe needs calming too, which only an alpha above 1 does
            bold = max(by_overlap, 1)
            calm_alphas = [CALMING * bold, CALMING**2 * bold]
        else:
            bold = min(by_overlap, 1)
            calm_alphas = [max(CALMING * by_overlap, 1)]
        return ([bold] * n_epochs + calm_alphas)[-n_epochs:]

    def run(self, trial: Trial, n_epochs: int) -> Trial:
        """The trial after so many more epochs, with its loss."""
        if trial.has_diverged or n_epochs <= 0:
            return trial
        candidate, model = trial.candidate, self.model_of(trial.candidate)
        geometry = replace(self.geometry, **apart(candidate.settings)[1])
        # The misfits of earlier, calm epochs would make a bold one look like a setback.
        state = replace(trial.state, geometry=geometry, misfits=[], best_object=None)
        after = fitted.advanced(model, state, self.seen, self._alphas(trial, n_epochs))
        if after is not None:
            with np.errstate(all="ignore"):
                scored = Trial(
                    candidate, after, *self._score(fitted.predicted(model, after, self.seen))
                )
            if math.isfinite(scored.loss + scored.noise):
                return replace(scored, last_gain=trial.loss - scored.loss)
        if candidate.alpha is not None and candidate.alpha < 1:  # it may only have been too bold
            calmer = replace(candidate, alpha=min(CALMING * candidate.alpha, 1))
            return self.run(replace(trial, candidate=calmer), n_epochs)
        return Trial(candidate, trial.state, has_diverged=True)

    def run_all(self, trials: Iterable[Trial], n_epochs: int) -> list[Trial]:
        """Side by side. A trial itself has one thread, so no choice depends on their number."""
        return self._side_by_side([(trial, n_epochs) for trial in trials])

    def _side_by_side(self, runs: Sequence[tuple[Trial, int]]) -> list[Trial]:
        if self._n_threads == 1:
            return [self.run(*run) for run in runs]
        with ThreadPoolExecutor(self._n_threads) as pool:
            return list(pool.map(lambda run: self.run(*run), runs))

    # Comparing.

    def _excess(self, loss: float, noise: float) -> float:
        return max(loss - noise, NOISE_ERROR * noise, 1e-30)

    def excess(self, trial: Trial) -> float:
        """A trial's loss above the noise, or else about as much as the noise is uncertain by."""
        return self._excess(trial.loss, trial.noise)

    def signal(self, trial: Trial) -> float:
        """It is at least what the trial explains and leaves, even if the noise is overestimated."""
        explained = self._featureless_loss - trial.loss
        featureless = self._excess(self._featureless_loss, self._featureless_noise)
        return max(featureless, explained + self.excess(trial))

    def unexplained(self, trial: Trial) -> float:
        """A trial's excess over the signal: 0 for an exact model, and 1 for the mean frame."""
        return math.inf if trial.has_diverged else self.excess(trial) / self.signal(trial)

    def _needed(self, holder: Trial, margin: Margin) -> float:
        return max(margin.of_excess * self.excess(holder), margin.of_signal * self.signal(holder))

    def _has_converged(self, holder: Trial, margin: Margin) -> bool:
        return abs(holder.last_gain) < CONVERGED * self._needed(holder, margin)

    def compare(self, holder: Trial, challenger: Trial, margin: Margin) -> Comparison:
        """The challenger wins if it is better beyond chance, and by the margin."""
        if holder.has_diverged or challenger.has_diverged:
            wins = not challenger.has_diverged
            return Comparison(holder, challenger, wins, float(wins), 0.0)
        gains = holder.losses - challenger.losses
        gain, excess = float(np.sum(gains)), self.excess(holder)
        score = gain / (float(np.std(gains)) * math.sqrt(np.size(gains)) or math.inf)
        if margin.if_fitted_too:
            # Any blur calms the predictions of a noisy fit. Only a true one also suits its data.
            gain = min(gain, holder.fitted_loss - challenger.fitted_loss)
        wins = gain > self._needed(holder, margin) and score > SIGNIFICANT
        wins = wins and (challenger.overlaps or not holder.overlaps)
        return Comparison(holder, challenger, wins, gain / excess, score)

    def race(
        self,
        holder: Trial | None,
        challengers: Sequence[Trial],
        laps: Sequence[int],
        margin: Margin = ANY_GAIN,
    ) -> Comparison:
        """Run the challengers for some laps of epochs, and compare the best with the holder.

        The worst drop out after each lap. The holder runs along whenever it has had fewer epochs
        than they, unless it has converged. Without a holder, the best challenger wins.
        """
        field, epochs_so_far = list(challengers), challengers[0].state.epoch
        holder_runs = holder is not None and not self._has_converged(holder, margin)
        for lap, n_epochs in enumerate(laps):
            epochs_so_far += n_epochs
            runs = [(trial, n_epochs) for trial in field]
            if holder is not None and holder_runs:
                catching_up = holder, epochs_so_far - holder.state.epoch
                *field, holder = self._side_by_side([*runs, catching_up])
            else:
                field = self._side_by_side(runs)
            is_first_lap = lap == 0
            n_survivors = math.ceil(SURVIVORS * len(field)) if is_first_lap else 1
            field = sorted(field, key=lambda trial: (not trial.overlaps, trial.loss))[:n_survivors]
            is_hopeless = holder and self.excess(field[0]) > HOPELESS * self.excess(holder)
            if is_hopeless and not is_first_lap:
                break
        if holder is None:
            return Comparison(field[0], field[0], True, 0.0, 0.0)
        return self.compare(holder, field[0], margin)
