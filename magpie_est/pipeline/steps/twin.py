"""Half a turn of the positions, with the conjugate probe and image, fits far-field frames as well.

Only a prior can decide. A stored probe's defocus is one, and the start has gone by it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...estimators import MAGPIE, fitted
from ...probes import other_defocus
from ...record import Record
from ...report import Finding, correction
from ...scan import access
from ...scan.maps import IDENTITY, is_near
from ...solvers.schedule import redundancy
from ...state import State
from .. import limits
from ..evidence import scanned_area
from ..job import Job
from ..patch import cropped, resampled
from .models import is_electrons
from .start import about_guess

STORED = "the stored probe's sign of defocus"


def _skewness(state: State) -> float:
    """That of the phase's detail. Matter advances an electron, so its peaks are positive."""
    image = ndimage.gaussian_filter(to_host(state.image), 1)
    outline = ndimage.gaussian_filter(image, min(state.probe.shape[1:]) / 4)
    detail = np.angle(image * outline.conj())[scanned_area(state)]
    return float(np.mean((detail - detail.mean()) ** 3) / (detail.std() ** 3 or 1))


def _wider(job: Job, probe: HostArray) -> State | None:
    """A short fit of more frames, which is cheaper than to fit the wrong twin in full."""
    scan, trials = job.largest_part, job.trials
    patch = cropped(scan, access.middle_frames(scan, 2 * limits.DIRECT_FIT[0]), trials.shape)
    patch.probe = resampled(probe, trials.shape)
    model = MAGPIE(**trials.parameters | job.record.settings).set_params(refine_probe=False)
    alpha = max(redundancy(patch.probe, patch.positions) / 3, 1)
    return fitted.advanced(
        model, fitted.first_state(model, patch), patch, [alpha, alpha, 3 * alpha]
    )


def _about(prior: str, **figures: float) -> Finding:
    sentence = f"Half a turn more would fit as well. The choice went by {prior}."
    return correction("twin", sentence, **figures)


def _by_phase(job: Job, skewness: float, probe: HostArray) -> Record:
    """The record, turned if the dense features of its image retard the phase."""
    record, prior = job.record, "the sign of the phase, which dense features advance"
    if abs(skewness) < limits.SKEWED:
        prior = "the smaller turn, since the phase shows no clear sign; its twin has the opposite"
    elif skewness < 0:
        guesses = (x.figures for x in record.findings if x.code == "guessed_probe")
        about = [about_guess(job, x["origin"], -x["defocus"]) for x in guesses]
        record = job.mapped(-record.linear).noting(*about, probe=other_defocus(probe))
    return record.noting(_about(prior, skewness=abs(skewness)))


def choose(job: Job) -> Record:
    options, candidate = job.options, job.trial.candidate
    if access.is_near_field(job.loaded) or not job.parameters["refine_probe"]:
        return job.record
    is_stored = candidate.origin in ("stored", "reversed")
    turn = candidate.linear / abs(np.linalg.det(candidate.linear)) ** 0.5
    has_defocus = is_stored and not (options.convergence and not options.defocus)
    if is_electrons(job.loaded) and not has_defocus:
        probe, skewness = job.trials.probe_of(job.trial), _skewness(job.trial_state)
        if abs(skewness) < 2 * limits.SKEWED and len(job.loaded) > 2 * len(job.trials.frames):
            skewness = _skewness(_wider(job, probe) or job.trial_state)
        job.record = _by_phase(job, skewness, probe)
        if is_near(job.record.linear, -candidate.linear, 1e-9):
            twin = replace(candidate, probe=other_defocus(probe), linear=-candidate.linear)
            job.best = job.trials.start(twin, 2)
    elif not is_near(turn, IDENTITY, limits.FEW):
        prior = "the smaller turn; its twin has the opposite phase"
        job.record = job.record.noting(_about(STORED if is_stored else prior))
    return job.record


def check(job: Job) -> Record:
    """At a low dose, only the whole image may show the sign."""
    if not any("skewness" in finding.figures for finding in job.record.findings):
        return job.record
    skewness = job.once(lambda: _skewness(job.state))
    if abs(skewness) > limits.SKEWED:
        job.record = _by_phase(job, skewness, to_host(job.model.probe_))
    return job.refit({}) if skewness < -limits.SKEWED else job.record
