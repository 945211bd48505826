"""Half a turn of the positions, with the conjugate probe and image, fits far-field frames as well.

Only a prior can decide. A stored probe's defocus is one, and the start has gone by it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...estimators import MAGPIE, fitted
from ...probes import defocus_of, other_defocus
from ...record import Record
from ...report import Finding, correction, doubt
from ...scan import access
from ...scan.maps import IDENTITY, is_near
from ...solvers.schedule import redundancy
from ...state import State
from .. import limits
from ..evidence import scanned_area
from ..job import Job
from ..patch import cropped, resampled
from .models import is_electrons
from .start import KNOWN, about_guess

STORED = "the stored probe's sign of defocus"


def _skewness_in_band(state: State, blur: HostArray, broadest: float) -> float:
    """That of the phase's detail, or 0 if chance could give it."""
    image = ndimage.gaussian_filter(to_host(state.image), blur)
    outline = ndimage.gaussian_filter(image, broadest)
    detail = np.angle(image * outline.conj())[scanned_area(state)]
    detail = (detail - detail.mean()) / (detail.std() or 1)
    # The rougher a random field is, the more features it has to average over.
    n_features = np.sum(np.square(np.gradient(detail))) / (4 * np.pi / 3)
    skewness = float(np.mean(detail**3))
    return (
        skewness if abs(skewness) > limits.SKEWED and skewness**2 * n_features > 6 * 2**2 else 0.0
    )


def _skewness(job: Job, state: State) -> float:
    """Matter advances an electron. Noise hides that at the finest scales, and so does a short
    fit's error at the broadest, so two bands an octave apart have their say.
    """
    # Any more blur, and a honeycomb of atoms would look like a lattice of holes.
    pixel, window = np.divide(state.probe.shape[1:], job.loaded.frame_shape), state.probe.shape[1:]
    return max((_skewness_in_band(state, pixel / x, min(window) / 4 / x) for x in (1, 2)), key=abs)


def _wider(job: Job, probe: HostArray) -> State | None:
    """A short fit of more frames, which is cheaper than to fit the wrong twin in full."""
    scan, trials = job.largest_part, job.trials
    patch = cropped(scan, access.middle_frames(scan, 2 * limits.DIRECT_FIT[0]), trials.shape)
    patch.probe = resampled(probe, trials.shape)
    model = MAGPIE(**trials.parameters | job.record.settings).set_params(refine_probe=False)
    alpha, first = (
        max(redundancy(patch.probe, patch.positions) / 3, 1),
        fitted.first_state(model, patch),
    )
    return fitted.advanced(model, first, patch, [alpha, 3 * alpha, 9 * alpha])


def _about(prior: str, **figures: float) -> Finding:
    sentence = f"Half a turn more would fit as well. The choice went by {prior}."
    return correction("twin", sentence, **figures)


def _is_turned(linear: HostArray) -> bool:
    return not is_near(linear / abs(np.linalg.det(linear)) ** 0.5, IDENTITY, limits.FEW)


def _by_phase(job: Job, skewness: float, probe: HostArray) -> Record:
    """The record, turned if the dense features of its image retard the phase."""
    record, prior = (
        job.record.without("twin_unsure"),
        "the sign of the phase, which dense features advance",
    )
    if not skewness:
        prior = "the smaller turn, since the phase shows no clear sign; its twin has the opposite"
        if _is_turned(record.linear):
            advice = "Check a feature that you know, or give --convergence with its --defocus."
            record = record.noting(doubt("twin_unsure", "The phase may be inverted.", advice))
    elif skewness < 0:
        guesses = (x.figures for x in record.findings if x.code == "guessed_probe")
        about = [about_guess(job, x["origin"], -x["defocus"]) for x in guesses]
        record = job.mapped(-record.linear).without("twin_unsure")
        record = record.noting(*about, probe=other_defocus(probe))
    return record.noting(_about(prior, skewness=abs(skewness)))


def choose(job: Job) -> Record:
    options, candidate, stored = job.options, job.trial.candidate, job.stored_probe
    if access.is_near_field(job.loaded) or not job.parameters["refine_probe"]:
        return job.record
    is_stored, probe = candidate.origin in KNOWN, job.trials.probe_of(job.trial)
    if stored is not None and not _is_turned(candidate.linear):  # a guess may only have bettered it
        is_stored |= defocus_of(stored) * defocus_of(probe) > 0
    has_defocus = is_stored and not (options.convergence and not options.defocus)
    if is_electrons(job.loaded) and not has_defocus:
        skewness = _skewness(job, job.trial_state)
        if abs(skewness) < 2 * limits.SKEWED and len(job.loaded) > 2 * len(job.trials.frames):
            skewness = _skewness(job, _wider(job, probe) or job.trial_state)
        job.record = _by_phase(job, skewness, probe)
        if skewness < 0:
            twin = replace(candidate, probe=other_defocus(probe), linear=-candidate.linear)
            job.best = job.trials.start(twin, 2)
    elif _is_turned(candidate.linear):
        prior = "the smaller turn; its twin has the opposite phase"
        job.record = job.record.noting(_about(STORED if is_stored else prior))
    return job.record


def check(job: Job) -> Record:
    """At a low dose, only the whole image may show the sign."""
    if not any("skewness" in finding.figures for finding in job.record.findings):
        return job.record
    if skewness := job.once(lambda: _skewness(job, job.state)):
        job.record = _by_phase(job, skewness, to_host(job.model.probe_))
    return job.refit({}) if skewness < 0 else job.record
