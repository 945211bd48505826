"""Probe modes, which start from a source of finite size or from the travel of a fly scan."""

from dataclasses import replace

import numpy as np

from ...arrays import HostArray
from ...estimators import fitted
from ...estimators.trials import Comparison, Trial, Trials
from ...physics.probe_refinement import aperture, with_modes
from ...physics.source import coherent_part, fly_path, gaussian_source, mode_shares, source_modes
from ...report import correction
from ...scan import access
from ...scan.sample import read_frames
from ..draft import Draft

FIRST_COUNT = 3  # enough for a movement along both axes
GROWTH = 1.6  # of the number of modes, from one trial to the next
# Sizes of a source, as their rms times the beam's aperture: 0.1 leaves 70 % in the first mode.
SMALL_SOURCE, LARGE_SOURCE = 0.08, 0.2
TRIED_SOURCES = 0.05, 0.09  # in much noise; two sizes give the parabola of the loss
LEAST_SOURCE = 0.04  # a smaller one takes under 2 % off the image's contrast
MIDDLING_SOURCE = 0.1  # a larger one needs more than the first count of modes
BEYOND = 1.6  # a source's true variance, over the one that gives the least loss, in simulations
# Standard errors that a source must gain for its size to be reported. The width of the pixels and
# the errors of the positions blur a little too, which has given up to 4.3 in simulations.
SURE_SOURCE = 4.5
HELD_EPOCHS = 5  # for the image to sharpen under a source
COHERENT = 0.85  # of the power in the first mode; with more, the source's shape hardly matters
RESHAPING = 0.25  # of the usual margin, for a source of another shape
DIMINISHING = 0.3  # of the gain of the last modes, which is about the most that the next can gain


def _with_probe(trial: Trial, modes: HostArray) -> Trial:
    state = replace(trial.state, probe=modes.astype(np.complex64), previous_probe=None)
    return trial.varied(state, n_probe_modes=len(modes))


def _fly_travel(draft: Draft) -> HostArray | None:
    """The step from one frame to the next, if most frames make the same one, to or fro."""
    steps = np.diff(draft.best.state.given_positions, axis=0) @ [1, 1j]
    squared = np.median(np.real(steps**2)) + 1j * np.median(np.imag(steps**2))
    if abs(squared) < np.median(abs(steps) ** 2) / 2:
        return None
    travel = np.sqrt(squared)
    return np.array([travel.real, travel.imag])


def _shaped_sources(draft: Draft) -> list[HostArray]:
    """Offsets of the beam for a large source that is round, tall or wide, and for a fly scan."""
    unit = 1 / aperture(draft.best.state.probe)
    small, large = SMALL_SOURCE * unit, LARGE_SOURCE * unit
    sources = [gaussian_source(*x) for x in ((large, large), (large, small), (small, large))]
    travel = _fly_travel(draft)
    return sources if travel is None else [*sources, fly_path(travel)]


def _one_size_up(draft: Draft) -> HostArray:
    """The probe as it is, with some more weak modes."""
    probe = draft.best.state.probe
    return with_modes(probe, round(GROWTH * len(probe)))


def _promises_more(draft: Draft, race: Comparison) -> bool:
    """Whether modes have won by so much that more of them could still gain the margin."""
    gained = race.gain * draft.trials.unexplained(race.holder)
    return race.wins and DIMINISHING * gained > draft.job.effort.margin.of_signal


def _first_modes(draft: Draft) -> tuple[Draft, bool]:
    """Race a coherent beam against a small round source. Also says whether to try more modes."""
    probe = draft.best.state.probe
    rms = SMALL_SOURCE / aperture(probe)
    modes = source_modes(probe, gaussian_source(rms, rms), FIRST_COUNT)
    race = draft.challenged(_with_probe(draft.best, modes))
    # Power that has left the first mode during the race shows a larger source.
    is_spreading = mode_shares(race.winner.state.probe)[0] < mode_shares(modes)[0]
    return draft.with_best(race.winner), _promises_more(draft, race) or (race.wins and is_spreading)


def _reshaped_modes(draft: Draft) -> tuple[Draft, bool]:
    """Race more modes, also from large sources of other shapes. Also says whether to try more."""
    probe, probes = draft.best.state.probe, [_one_size_up(draft)]
    if mode_shares(probe)[0] < COHERENT:
        beam, count = coherent_part(probe), len(probes[0])
        probes += [source_modes(beam, source, count) for source in _shaped_sources(draft)]
    # The wrong shape of a source costs the loss little, since the image blurs to make up for it.
    margin = draft.job.effort.margin
    margin = margin._replace(of_signal=RESHAPING * margin.of_signal)
    race = draft.challenged(*(_with_probe(draft.best, modes) for modes in probes), margin=margin)
    return draft.with_best(race.winner), _promises_more(draft, race)


def _fitted_losses(trials: Trials, trial: Trial) -> HostArray:
    """Each frame's loss on all the pixels that a trial was fitted to."""
    seen = trials.seen
    sample = read_frames(seen, np.arange(len(seen)))
    predicted = fitted.predicted(trials.model_of(trial.candidate), trial.state, seen)
    deviances = trials.noise.deviance(sample.counts, access.to_stored_layout(seen, predicted))
    return np.sum(deviances * sample.valid, axis=(1, 2), dtype=float)


def _fitted_score(trials: Trials, coherent: Trial, blurred: Trial) -> float:
    """What a source gains on the pixels that were fitted, in standard errors.

    The held-out pixels cannot tell: any blur calms a noisy fit's predictions of those, by several
    standard errors even where there is no source. Only a true blur also suits the fit's own data.
    """
    gains = _fitted_losses(trials, coherent) - _fitted_losses(trials, blurred)
    standard_error = float(np.std(gains) * np.sqrt(len(gains)))
    return float(gains.sum()) / (standard_error or np.inf)


def _with_measured_source(draft: Draft) -> tuple[Draft, float]:
    """The draft with the modes of a round source, and the share of the signal that they gain.

    In much noise, free modes would only fit the noise. So the probe is held, and the source's
    variance is the one unknown. The probe and the image have grown to suit a coherent beam, which
    puts the least loss short of the true variance.
    """
    trials, best, probe = draft.trials, draft.best, draft.best.state.probe

    def with_source(size: float) -> Trial:
        rms = size / aperture(probe)
        count = FIRST_COUNT if size < MIDDLING_SOURCE else round(GROWTH * FIRST_COUNT)
        return _with_probe(best, source_modes(probe, gaussian_source(rms, rms), count))

    held = [trial.varied(refine_probe=False) for trial in (best, *map(with_source, TRIED_SOURCES))]
    coherent, *blurred = trials.run_all(held, HELD_EPOCHS)
    # Any blur calms a noisy fit's predictions, so the fitted pixels have an equal say.
    gains = [(coherent.loss - x.loss + coherent.fitted_loss - x.fitted_loss) / 2 for x in blurred]
    variances = np.square(TRIED_SOURCES)
    if not np.isfinite(gains).all():
        return draft, 0.0
    # The gain at a variance v is slope * v + bend * v^2, which peaks at v = -slope / (2 bend).
    bend, slope = np.polyfit(variances, gains / variances, 1)
    variance = -BEYOND * slope / (2 * bend) if bend < 0 else np.inf
    size = np.sqrt(np.clip(variance, 0, LARGE_SOURCE**2))
    if slope <= 0 or size < LEAST_SOURCE:
        return draft, 0.0
    draft = draft.with_best(trials.run(with_source(size), HELD_EPOCHS))
    gained = max(gains) / trials.signal(coherent)
    if size >= LARGE_SOURCE or _fitted_score(trials, coherent, blurred[0]) < SURE_SOURCE:
        return draft, gained  # the modes still help the image, but their size is no measurement
    rms = float(size / aperture(probe) * trials.coarsening.mean())
    sentence = f"Started the probe's modes from a source, or a vibration, of {rms:.2f} pixels rms."
    finding = correction("source_size", sentence, rms=rms)
    return draft.with_best(draft.best, finding), gained


def add(draft: Draft) -> Draft:
    """Add modes for as long as they predict the held-out pixels better."""
    job, trials, margin = draft.job, draft.trials, draft.job.effort.margin
    if not (job.may_change_probe and job.may_choose("n_probe_modes")):
        return draft
    if draft.unexplained > 1:  # worse than the mean frame, so that any blur of the noise would win
        return draft
    if trials.is_noisy and len(draft.best.state.probe) == 1 and not job.is_near_field:
        draft, gained = _with_measured_source(draft)
        if DIMINISHING * gained < margin.of_signal:
            return draft
    if draft.can_improve and len(draft.best.state.probe) == 1:
        draft, may_gain_more = _first_modes(draft)
        if may_gain_more and draft.can_improve:
            draft, may_gain_more = _reshaped_modes(draft)
        if not may_gain_more:
            return draft
    while draft.can_improve:
        race = draft.challenged(_with_probe(draft.best, _one_size_up(draft)))
        draft = draft.with_best(race.winner)
        if not _promises_more(draft, race):
            break
    return draft
