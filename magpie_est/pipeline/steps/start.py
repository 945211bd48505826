"""The probe to start from, and the turn and mirror of the positions.

What the file holds is the default. Ever wider circles of rivals meet the best so far, for as long
as that leaves much unexplained.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

from ...arrays import HostArray, to_host
from ...estimators.fitted import record_of
from ...io.prepare import resample_probe
from ...probes import defocus_of, from_mean_frame, other_defocus
from ...record import Record
from ...report import Finding, correction
from ...scan import access
from ...scan.maps import FLIPS, IDENTITY, in_pixels, is_near, pitch_of
from ...scan.model_grid import widened
from .. import beams, limits
from ..inputs import as_model
from ..job import Job
from ..patch import resampled
from ..pupil import Beats
from ..trials import Candidate, Trial, Trials
from .models import is_electrons, tolerant

log = logging.getLogger("magpie_est")
REVERSED = "Reversed the stored probe's defocus, trusting the positions' direction."
HANDED = "Started from the probe and the calibration of an earlier scan."
KNOWN = "stored", "reversed", "handed"  # the origins of a probe that is no guess
Circle = tuple[float, list[Candidate]]  # what must be unexplained for them to be tried


def may_guess_probe(job: Job) -> bool:
    is_free = job.record.probe is None or "probe" not in job.record.skip
    return is_free and job.parameters["refine_probe"]


def _handed_on(job: Job) -> list[Candidate]:
    """What an earlier scan has shown of the instrument, if its frames were like these."""
    if job.options.calibration is None:
        return []
    model, shape = as_model(job.options.calibration), job.cleaned.scan.frame_shape
    probe, earlier, geometry = to_host(model.probe_), record_of(model), model.geometry_
    if (factor := geometry.oversampling if geometry else 1) > 1 and probe.shape[-2:] != shape:
        probe = resample_probe(probe, probe.shape[-2:], factor, near_field=False)
    if probe.shape[-2:] != shape:
        log.info("The earlier scan's frames have another size, so its calibration is not used")
        return []
    linear = IDENTITY if earlier is None or "geometry" in job.record.skip else earlier.linear
    if job.record.probe is not None and not may_guess_probe(job):
        return [Candidate(job.record.probe, "stored", linear, tolerant(job))]
    return [Candidate(probe, "handed", linear, tolerant(job))]


def _circles(job: Job) -> Iterator[Circle]:
    scan, patch, stored, skip = (
        job.largest_part,
        job.trials.patch,
        job.record.probe,
        job.record.skip,
    )
    far, moves, pitch = not access.is_near_field(scan), "geometry" not in skip, pitch_of(scan)
    may_guess = may_guess_probe(job)
    settings = tolerant(job)

    def at(linear: HostArray, probes: list[beams.Probe]) -> list[Candidate]:
        return [Candidate(*probe, linear, settings) for probe in probes]

    def both_ways(linear: HostArray) -> list[Candidate]:
        """With a stored probe, whose defocus tells a map from its half turn."""
        probes = [] if stored is None else [(stored, "stored")]
        return at(linear, probes) + at(-linear, probes)

    enough = limits.EXPLAINED if stored is None else limits.SOUND
    if handed := _handed_on(job):
        yield 0, handed
        enough = limits.SOUND
    if stored is not None:
        yield 0, at(IDENTITY, [(stored, "stored")])
        log.info("Trying other starts")
        # Half a turn is the same as the other sign of defocus, which leaves the positions be.
        if far and may_guess:
            yield enough, at(IDENTITY, [(other_defocus(stored), "reversed")])
        elif moves:
            yield enough, both_ways(IDENTITY)[1:]
    else:
        log.info("Guessing a probe from the frames")
    if far and (may_guess or moves):
        beats = Beats(scan)
        pupil = given = beats.fit(turns=moves)
        # A microscope's turn is arbitrary, so one that the direct fit can see needs no duel.
        is_open = is_electrons(scan) and may_guess and (stored is None or job.options.convergence)
        if is_turned := not is_near(pupil.linear, IDENTITY, 2 * limits.SNAP):  # the fit's error
            given = pupil if is_open and pupil.is_clear else beats.fit(turns=False)
        is_lens = pupil.is_clear and (is_open or not given.is_clear)
        others = [] if is_lens else beams.plain_beams(patch)
        turned = at(pupil.linear, [(pupil.probe, "pupil")] * (may_guess and is_turned))
        unturned = at(IDENTITY, [(given.probe, "pupil"), *others] * may_guess)
        if is_open:
            unturned, turned = turned + ([] if turned and is_lens else unturned), []
        yield enough, unturned
        if is_turned:
            yield limits.NEGLIGIBLE, both_ways(pupil.linear)
            yield enough, turned
        if pupil.is_clear:  # of the turn, though its lens may still be wrong along one axis
            if not job.trials.is_noisy:
                yield limits.SOUND, at(pupil.linear, beams.defocused_beams(patch) * may_guess)
            return
        yield limits.SOUND / 2, at(IDENTITY, beams.defocused_beams(patch) * may_guess)
    elif may_guess:
        yield enough, at(IDENTITY, beams.plain_beams(patch))
    if moves:
        flips = [in_pixels(FLIPS[i], pitch) for i in ((1, 4, 5) if far else range(1, len(FLIPS)))]
        probes = beams.plain_beams(patch) if stored is None else [(stored, "stored")]
        rivals = (both_ways(x) if far and stored is not None else at(x, probes) for x in flips)
        yield limits.LOST, [candidate for some in rivals for candidate in some]


def _patiently(job: Job, best: Trial) -> Trial:
    """The plainest fit from the plainest start, for much longer."""
    probe = beams.plain_beams(job.trials.patch)[-1]
    plainest = Candidate(*probe, IDENTITY, {"init": None, "levels": 0})
    plain = job.trials.start(plainest, limits.PATIENCE)
    rival = job.trials.varied(Trial(Candidate(*probe, IDENTITY, tolerant(job)), plain.state), {})
    best = job.trials.varied(best, {}, limits.PATIENCE // 2)
    return rival if job.trials.compare(best, rival).wins else best


def about_guess(job: Job, origin: str, defocus: float) -> Finding:
    """`defocus` is the wavelength times the distance, in square pixels."""
    size, geometry = f"{defocus:.3g} square pixels", job.loaded.geometry
    if geometry and geometry.wavelength and geometry.pixel_size:
        size = f"{defocus * math.prod(geometry.pixel_size) / geometry.wavelength:.3g} m"
    sources = {"lens": "the mean frame", "disc": "the beam's measured size"}
    source = sources.get(origin, f"parallax, which shows a defocus of {size}")
    verb = "Guessed a probe" if job.loaded.probe is None else "Replaced the stored probe by a guess"
    return correction("guessed_probe", f"{verb} from {source}.", origin=origin, defocus=defocus)


def choose(job: Job) -> Record:
    scan, probe = job.scan, job.record.probe
    job.stored_probe = probe = None if probe is None else widened(probe, scan.frame_shape)
    job.record = replace(job.record, probe=probe)
    if not job.has_trials:
        return replace(job.record, probe=from_mean_frame(scan) if probe is None else probe)
    trials, best = job.trials, None
    for needed, candidates in _circles(job):
        if candidates and (best is None or trials.unexplained(best) > needed):
            best = trials.race(candidates, best)
            is_stored = best.candidate.origin in KNOWN
            if trials.unexplained(best) < (limits.SOUND if is_stored else limits.EXPLAINED):
                break
    assert best is not None
    may_be_speckled = may_guess_probe(job) and not (trials.is_noisy or access.is_near_field(scan))
    if may_be_speckled and trials.unexplained(best) > limits.SOUND:
        best = _patiently(job, best)
    if (origin := best.candidate.origin) == "stored":
        return job.adopt(best)
    probe = resampled(best.candidate.probe, scan.frame_shape)
    if origin in KNOWN:
        finding = (
            correction("handed_on", HANDED)
            if origin == "handed"
            else correction("reversed_probe", REVERSED)
        )
    else:
        finding = about_guess(job, origin, defocus_of(probe))
    return replace(job.adopt(best, finding), probe=probe)


def as_given(job: Job) -> Record:
    """The record before the start was chosen."""
    record = job.record if "geometry" in job.record.skip else job.mapped(IDENTITY)
    return replace(
        record.without("guessed_probe", "reversed_probe", "handed_on"), probe=job.stored_probe
    )


def choose_again(job: Job, record: Record, like: Trials | None = None) -> Record:
    """For a record that has been changed from `as_given`. The trials compare with those `like`."""
    job.record = record
    job.trials = Trials(job.largest_part, job.parameters, like=like)
    return choose(job)
