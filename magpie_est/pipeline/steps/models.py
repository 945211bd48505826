"""What the fit allows for, and the loss that it descends. Each choice is one comparison."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ...estimators import MAGPIE
from ...record import Record
from ...report import CORRECTION, Finding
from ...scan import Scan, access
from ...scan.noise import signal_and_noise
from ...solvers.beam import local_median, nearby
from ...solvers.schedule import windows_per_pixel
from .. import limits
from ..job import Job
from ..trials import DEAR, FREE, RICHER, Comparison, Margin

SENTENCES = {
    "init": "Started from a flat image, since the centres of mass mislead.",
    "refine_gains": "Fitted a gain to each frame, since the beam's strength varies.",
    "refine_background": "Fitted an incoherent background.",
    "refine_positions": "Refined the positions.",
    "noise_model": "Used Poisson's likelihood, since the counts are low.",
    "object_constraint": "Held the magnitude at 1, since the frames show no absorption.",
}


def about(name: str, comparison: Comparison) -> Finding:
    return Finding(name, CORRECTION, SENTENCES[name], comparison.figures)


def tolerant(job: Job) -> dict[str, Any]:
    """What the first trials allow for, lest it hide the geometry. Each is tested later."""
    statistics, (featureless, noise) = job.statistics, signal_and_noise(job.scan, any_gain=True)
    mean = statistics.mean_frame[statistics.n_valid > 0]
    allowed: dict[str, Any] = {"refine_gains": True}
    # Cropped frames have no dark pixels to rule a background out, so the whole ones must show it.
    signal = max(featureless - noise, limits.FEW * noise)
    if np.quantile(mean, limits.FEW) > limits.EXPLAINED * signal * mean.mean():
        allowed["refine_background"] = True
    # Frames with several photons to a level have rounded their dark field to 0.
    if job.trials.noise_share > limits.LOW_COUNTS or job.trials.noise.gain < job.trials.noise.step:
        allowed["noise_model"] = "poisson"
    return {name: value for name, value in allowed.items() if job.may_choose(name)}


def _choose(job: Job, name: str, simpler: object, richer: object, margin: Margin) -> Record:
    """The richer value must win. A choice that is not the estimator's default is a finding."""
    plain, rich = job.trials.duel(job.trial, {name: simpler}, {name: richer})
    verdict = job.trials.compare(plain, rich, margin)
    chosen = rich if verdict.wins else plain
    if chosen.candidate.settings[name] != getattr(MAGPIE, name):
        return job.adopt(chosen, about(name, verdict))
    return job.adopt(chosen) if name in job.record.settings else job.record


def margin_per_frame(job: Job) -> Margin:
    """In the near field all frames overlap, so one's own unknowns cannot mimic the sample."""
    return FREE if access.is_near_field(job.loaded) else RICHER


def gains(job: Job) -> Record:
    if "refine_gains" not in job.record.settings:
        return job.record
    if job.parameters.get("n_probe_variations"):  # the mean probe must be as free as they are
        return job.record.noting(Finding("refine_gains", CORRECTION, SENTENCES["refine_gains"]))
    return _choose(job, "refine_gains", False, True, margin_per_frame(job))


def background(job: Job) -> Record:
    if "refine_background" not in job.record.settings:
        return job.record
    return _choose(job, "refine_background", False, True, RICHER)


def loss(job: Job) -> Record:
    """The root of a count of 0 or 1 is too small on average, so amplitudes lose contrast."""
    if "noise_model" not in job.record.settings:
        return job.record
    # A trial in much noise cannot show that bias, so there the unbiased loss wins a tie.
    if job.trials.is_noisy:
        return _choose(job, "noise_model", "poisson", "amplitude", RICHER)
    return _choose(job, "noise_model", "amplitude", "poisson", FREE)


def _absorbs(job: Job) -> bool:
    """The patch cannot speak for the rest of the scan, but the frames' counts can."""
    totals, (featureless, noise) = job.statistics.totals, signal_and_noise(job.scan, any_gain=True)
    passed = np.sqrt(local_median(totals, job.scan.positions, totals > 0))
    signal = max(featureless - noise, limits.FEW * noise)
    return bool(np.var(passed / passed.mean()) > limits.WORTH * signal)


def _absorbs_above_noise(job: Job) -> bool:
    """Even under the whole beam's blur, more than the shot noise that a constraint would spare."""
    is_lit = job.statistics.totals > 0
    totals, positions = job.statistics.totals[is_lit], job.scan.positions[is_lit]
    passed, order = np.sqrt(totals / totals.mean()), np.arange(len(totals))
    # A source drifts and flickers in time. Absorption is shared by frames that lie apart in time.
    passed -= ndimage.uniform_filter1d(passed, math.isqrt(len(passed)))
    others = nearby(order, positions, np.ones(len(order), bool))
    shared = (passed[:, None] * passed[others])[others > order[:, None] + 2]
    shape = job.scan.frame_shape
    dose = totals.mean() * windows_per_pixel(shape, positions) / math.prod(shape)
    noise = job.trials.noise.gain / (4 * dose) / (4 * math.pi * limits.BLURS[0] ** 2)
    chance = limits.SIGNIFICANT * np.sqrt(np.sum(shared**2))
    return bool(shared.sum() > max(noise * len(shared), chance))


def constraint(job: Job) -> Record:
    """A pure phase has half the unknowns, which halves the noise that reaches the image."""
    is_open = job.trials.noise_share > limits.LOW_COUNTS and job.may_choose("object_constraint")
    if not is_open or _absorbs(job) or _absorbs_above_noise(job):
        return job.record
    # A thin sample absorbs no electrons, so a tie goes to the pure phase.
    if is_electrons(job.loaded):
        return _choose(job, "object_constraint", "phase", None, RICHER)
    # Photons are always absorbed a little, and a faint magnitude is better noisy than lost.
    return _choose(job, "object_constraint", None, "phase", DEAR)


def first_object(job: Job) -> Record:
    """Under a curved beam, the DPC start takes absorption for phase."""
    if access.is_near_field(job.loaded) or not job.may_choose("init") or not _absorbs(job):
        return job.record
    best = replace(job.trial.candidate, probe=job.trials.probe_of(job.trial))
    starts = [replace(best, settings={**best.settings, "init": init}) for init in ("auto", None)]
    dpc, flat = job.trials.each(job.trials.start, starts)
    if not (verdict := job.trials.compare(dpc, flat)).wins:
        return job.record
    return job.record.noting(about("init", verdict), settings={**job.record.settings, "init": None})


def is_electrons(scan: Scan) -> bool:
    return ((scan.geometry and scan.geometry.wavelength) or 1) < limits.ELECTRONS
