"""The search for a probe to start from, and for the turn and mirror of the positions.

Candidates race in rounds, from the likeliest on, for as long as the best leaves much unexplained.
A probe that is known has all its chances before any guess may replace it.
"""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ...arrays import HostArray, to_host
from ...estimators.fitted import record_of
from ...estimators.trials import Candidate, Trial, Trials
from ...probes import defocus_of, other_defocus
from ...report import Finding, correction
from ...scan import access
from ...scan.cropping import resample_probe, resampled
from ...scan.maps import FLIPS, IDENTITY, in_pixels, pitch_of
from ...scan.model_grid import widened
from .. import limits
from ..draft import Draft, trials_for
from ..exposure import exposure_of
from ..inputs import as_model
from ..job import Job
from . import beams
from .pupil import Beats

log = logging.getLogger("magpie_est")
KNOWN = "stored", "reversed", "handed"  # the origins of a probe that is no guess
LAPS = 4, 4, 4  # epochs
LONG_LAPS = 8, 8, 16  # epochs, for candidates with a rich model
PATIENT_EPOCHS = 40  # for a speckled beam, whose fit shows nothing until it suddenly does
RICH_MODES = 3  # enough to show whether modes are what a start lacks
RICH_ALPHA = 0.5  # calm enough for a model that is far from the data
DOUBTFUL_LENS = 0.15  # of the signal; a guess that leaves more may have the wrong defocus


class Round(NamedTuple):
    if_more_than: float  # of the signal is left unexplained by the best so far, the round is run
    candidates: list[Candidate]


def search_settings(job: Job) -> dict[str, Any]:
    """What every candidate allows for, since it could hide the geometry."""
    exposure = exposure_of(job.scan)
    settings: dict[str, Any] = {"refine_gains": True, "restrain": True}
    if exposure.shows_background:
        settings["refine_background"] = True
    if exposure.has_low_counts:
        settings["noise_model"] = "poisson"
    return job.allowed(**settings)


def stored_probe(job: Job) -> HostArray | None:
    probe = job.record.probe
    return None if probe is None else widened(probe, job.cleaned.frame_shape)


def _handed_on(job: Job) -> list[Candidate]:
    """What an earlier scan has shown of the instrument, if its frames were like these."""
    if job.options.calibration is None:
        return []
    model, shape = as_model(job.options.calibration), job.cleaned.frame_shape
    probe, earlier = to_host(model.probe_), record_of(model)
    oversampling = model.geometry_.oversampling if model.geometry_ else 1
    if oversampling > 1 and probe.shape[-2:] != shape:
        probe = resample_probe(probe, probe.shape[-2:], oversampling, near_field=False)
    if probe.shape[-2:] != shape:
        log.info("The earlier scan's frames have another size, so its calibration is not used")
        return []
    linear = IDENTITY if earlier is None or job.skips("geometry") else earlier.linear
    stored = stored_probe(job)
    if stored is not None and not job.may_guess_probe:
        return [Candidate(stored, "stored", linear)]
    return [Candidate(probe, "handed", linear)]


def _flips(job: Job, *, with_half_turns: bool) -> list[HostArray]:
    """The swaps and mirrors of the axes. In the far field, half a turn is only the twin."""
    chosen = range(1, len(FLIPS)) if with_half_turns or job.is_near_field else (1, 4, 5)
    return [in_pixels(FLIPS[index], pitch_of(job.loaded)) for index in chosen]


def _known_rounds(job: Job) -> Iterator[Round]:
    """The probe of an earlier scan, and then the stored one under ever less likely geometries."""
    yield Round(limits.SOUND, _handed_on(job))
    stored, may_move = stored_probe(job), not job.skips("geometry")
    if stored is None:
        return
    yield Round(limits.SOUND, [Candidate(stored, "stored")])
    # Half a turn is the same as the other sign of defocus, which leaves the positions be.
    if job.may_guess_probe and not job.is_near_field:
        yield Round(limits.SOUND, [Candidate(other_defocus(stored), "reversed")])
    elif may_move:
        yield Round(limits.SOUND, [Candidate(stored, "stored", -IDENTITY)])
    if may_move and not job.is_near_field:
        pupil = Beats(job.largest_part).fit(turns=True)
        turns = [pupil.linear, -pupil.linear] if pupil.is_turned else []
        yield Round(limits.SOUND, [Candidate(stored, "stored", turn) for turn in turns])
    if may_move:
        flips = _flips(job, with_half_turns=True)
        yield Round(limits.LOST, [Candidate(stored, "stored", flip) for flip in flips])


def _at(linear: HostArray, probes: Iterable[beams.Guess]) -> list[Candidate]:
    return [Candidate(probe, origin, linear) for probe, origin in probes]


def _guessed_rounds(job: Job, trials: Trials) -> Iterator[Round]:
    """The probe and the turn of the direct fit, then plainer beams, and then swapped axes."""
    patch, may_move = trials.patch, not job.skips("geometry")
    if job.is_near_field:
        yield Round(limits.EXPLAINED, _at(IDENTITY, beams.plain_beams(patch)))
    else:
        beats = Beats(job.largest_part)
        pupil = beats.fit(turns=may_move)
        turned = [Candidate(pupil.probe, "pupil", pupil.linear)] if pupil.is_turned else []
        # A microscope's turn is arbitrary, so the positions as given have no head start there.
        is_microscope = access.is_electrons(job.loaded)
        if is_microscope and pupil.is_clear:
            yield Round(limits.EXPLAINED, turned or [Candidate(pupil.probe, "pupil")])
        else:
            unturned = beats.fit(turns=False) if turned else pupil
            field = [Candidate(unturned.probe, "pupil")]
            if unturned.is_clear or not pupil.is_clear:
                field += _at(IDENTITY, beams.plain_beams(patch))
            yield Round(limits.EXPLAINED, turned + field if is_microscope else field)
            yield Round(limits.EXPLAINED, [] if is_microscope else turned)
        if pupil.is_clear:  # of the turn, though its lens may still be wrong along one axis
            if not trials.is_noisy:
                yield Round(limits.SOUND, _at(pupil.linear, beams.defocused_beams(patch)))
            return
        yield Round(DOUBTFUL_LENS, _at(IDENTITY, beams.defocused_beams(patch)))
    if may_move:
        plain = beams.plain_beams(patch)
        flips = _flips(job, with_half_turns=False)
        yield Round(limits.LOST, [x for flip in flips for x in _at(flip, plain)])


def _best_of(
    job: Job, trials: Trials, rounds: Iterator[Round], enough: float
) -> tuple[Trial | None, list[Candidate]]:
    """The winner of the rounds, and the first round's candidates. It stops at `enough`."""
    settings = search_settings(job)
    best: Trial | None = None
    likeliest: list[Candidate] = []
    for needed, candidates in rounds:
        if not candidates or (best is not None and trials.unexplained(best) <= needed):
            continue
        candidates = [candidate.with_settings(**settings) for candidate in candidates]
        likeliest = likeliest or candidates
        field = [trials.begin(candidate) for candidate in candidates]
        best = trials.race(best, field, LAPS, limits.CLEAR_GAIN).winner
        if trials.unexplained(best) < enough:
            break
    return best, likeliest


def _with_rich_model(job: Job, trials: Trials, best: Trial, likeliest: list[Candidate]) -> Trial:
    """Race again for longer, with modes and without the DPC start.

    A wrong start can explain more than the right one does while that lacks what the scan needs.
    """
    rich = job.allowed(init=None)
    if job.may_change_probe and len(best.state.probe) < RICH_MODES:
        rich |= job.allowed(n_probe_modes=RICH_MODES)
    candidates = likeliest if best.candidate in likeliest else [*likeliest, best.candidate]
    enriched = [replace(x.with_settings(**rich), alpha=RICH_ALPHA) for x in candidates]
    field = [trials.begin(candidate) for candidate in enriched]
    winner = trials.race(None, field, LONG_LAPS).winner
    return trials.compare(best, winner, limits.CLEAR_GAIN).winner


def _patiently(job: Job, trials: Trials, best: Trial) -> Trial:
    """Race a long, plain fit from a disc, which is how a speckled beam is found."""
    disc = Candidate(*beams.plain_beams(trials.patch)[-1])
    plain = trials.run(trials.begin(disc.with_settings(init=None, levels=0)), PATIENT_EPOCHS)
    rival = replace(plain, candidate=disc.with_settings(**best.candidate.settings))
    return trials.race(best, [rival], LONG_LAPS[:1], limits.CLEAR_GAIN).winner


def _is_lost(trials: Trials, best: Trial) -> bool:
    return trials.unexplained(best) > limits.SOUND and not trials.is_noisy


def search(job: Job, like: Trials | None = None) -> Draft:
    """The best start for a job. With `like`, its trials can be compared with those."""
    trials = trials_for(job, like=like)
    known, likeliest = _best_of(job, trials, _known_rounds(job), limits.SOUND)
    if known is not None and _is_lost(trials, known):
        known = _with_rich_model(job, trials, known, likeliest)
    if known is not None and (trials.unexplained(known) < limits.SOUND or not job.may_guess_probe):
        return Draft(job, trials, known)

    log.info("Guessing a probe from the frames")
    guess, likeliest = _best_of(job, trials, _guessed_rounds(job, trials), limits.EXPLAINED)
    assert guess is not None
    if _is_lost(trials, guess):
        guess = _with_rich_model(job, trials, guess, likeliest)
    if _is_lost(trials, guess) and not job.is_near_field:
        guess = _patiently(job, trials, guess)
    best = guess if known is None else trials.compare(known, guess, limits.CLEAR_GAIN).winner
    return Draft(job, trials, best)


def about_guess(job: Job, origin: str, defocus: float) -> Finding:
    """The finding of a guessed probe. `defocus` is wavelength times distance, in square pixels."""
    size, geometry = f"{defocus:.3g} square pixels", job.loaded.geometry
    if geometry and geometry.wavelength and geometry.pixel_size:
        size = f"{defocus * math.prod(geometry.pixel_size) / geometry.wavelength:.3g} m"
    sources = {"lens": "the mean frame", "disc": "the beam's measured size"}
    source = sources.get(origin, f"parallax, which shows a defocus of {size}")
    verb = "Guessed a probe" if job.loaded.probe is None else "Replaced the stored probe by a guess"
    return correction("guessed_probe", f"{verb} from {source}.", origin=origin, defocus=defocus)


def _about_probe(job: Job, candidate: Candidate) -> list[Finding]:
    if candidate.origin == "stored":
        return []
    if candidate.origin == "handed":
        sentence = "Started from the probe and the calibration of an earlier scan."
        return [correction("handed_on", sentence)]
    if candidate.origin == "reversed":
        sentence = "Reversed the stored probe's defocus, trusting the positions' direction."
        return [correction("reversed_probe", sentence)]
    defocus = defocus_of(resampled(candidate.probe, job.cleaned.frame_shape))
    return [about_guess(job, candidate.origin, defocus)]


def write_down(draft: Draft) -> Job:
    """The draft's job, with the best trial's probe, map and slices in its record."""
    job, candidate = draft.job, draft.best.candidate
    job = job.noting(*_about_probe(job, candidate)).mapped(candidate.linear)
    # The choice of a twin is told after the turn that it speaks of.
    job = job.noting(*(finding for finding in job.record.findings if finding.code == "twin"))
    thickness = ("n_slices", "slice_spacing")
    job = job.choosing(**{name: x for name, x in candidate.settings.items() if name in thickness})
    if job.record.probe is not None and (
        job.has_given_object or not job.parameters["refine_probe"]
    ):
        return job
    return job.noting(probe=resampled(draft.probe, job.cleaned.frame_shape))
