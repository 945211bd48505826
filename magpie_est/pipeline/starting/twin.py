"""Telling the image from its twin.

Half a turn of the positions, with the conjugate probe and image, fits far-field frames just as
well. Only a prior can decide. A stored probe's defocus is one, and the search has gone by it. For
electrons there is another: matter advances their phase, so dense features skew it upwards.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, Shape, to_host
from ...estimators.trials import SMALL_PATCH
from ...probes import defocus_of, other_defocus
from ...report import Finding, correction, doubt
from ...scan import access
from ...scan.maps import IDENTITY, is_near
from ...state import State
from ..draft import Draft, trials_for
from ..job import Job
from ..regions import scanned_area
from .search import KNOWN, stored_probe

SKEWED = 0.3  # the skewness of a phase whose dense features tell it from its twin
PLAINLY_SKEWED = 0.6  # with less, a wider patch is fitted to make sure
BEYOND_CHANCE = 2.0  # standard errors of the skewness
TURNED = 0.1  # radians; positions that fit with a smaller turn are taken to be the right way up
WIDER_PATCH = SMALL_PATCH._replace(least_frames=2048, most_frames=2048)
WIDER_EPOCHS = 3  # the probe is known by then


def skewness_of(detail: HostArray) -> float:
    """The skewness of the detail of a phase, or 0 if chance could give it."""
    detail = (detail - detail.mean()) / (detail.std() or 1)
    skewness = float(np.mean(detail**3))
    # The rougher a random field is, the more features it has to average over.
    n_features = np.sum(np.square(np.gradient(detail))) / (4 * np.pi / 3)
    standard_error = np.sqrt(6 / (n_features or 1e-30))
    return skewness if abs(skewness) > max(SKEWED, BEYOND_CHANCE * standard_error) else 0.0


def _skewness_in_band(state: State, finest: HostArray, broadest: float) -> float:
    """The skewness of the phase between two blurs."""
    image = ndimage.gaussian_filter(to_host(state.image), finest)
    outline = ndimage.gaussian_filter(image, broadest)
    return skewness_of(np.angle(image * outline.conj())[scanned_area(state)])


def phase_skewness(state: State, frame_shape: Shape) -> float:
    """The skewness of the image's phase, or 0 if it shows no clear sign.

    Noise hides it at the finest scales, and so does a short fit's error at the broadest. So two
    bands, an octave apart, have their say. `frame_shape` is that of the uncropped frames.
    """
    window = state.probe.shape[1:]
    # With a blur of more than one pixel, a honeycomb of atoms would look like a lattice of holes.
    pixel = np.divide(window, frame_shape)
    bands = [(pixel / octave, min(window) / 4 / octave) for octave in (1, 2)]
    return max((_skewness_in_band(state, *band) for band in bands), key=abs)


def _is_turned(linear: HostArray) -> bool:
    return not is_near(linear / abs(np.linalg.det(linear)) ** 0.5, IDENTITY, TURNED)


def _about(prior: str, **figures: float) -> Finding:
    sentence = f"Half a turn more would fit as well. The choice went by {prior}."
    return correction("twin", sentence, **figures)


def noting_sign(job: Job, skewness: float, linear: HostArray) -> Job:
    """The job with the findings for a twin that was chosen by this skewness."""
    job = job.changed(record=job.record.without("twin_unsure"))
    if skewness:
        prior = "the sign of the phase, which dense features advance"
        return job.noting(_about(prior, skewness=abs(skewness)))
    if _is_turned(linear):
        advice = "Check a feature that you know, or give --convergence with its --defocus."
        job = job.noting(doubt("twin_unsure", "The phase may be inverted.", advice))
    prior = "the smaller turn, since the phase shows no clear sign; its twin has the opposite"
    return job.noting(_about(prior, skewness=0.0))


def has_known_defocus(draft: Draft) -> bool:
    candidate, stored = draft.best.candidate, stored_probe(draft.job)
    if draft.job.options.convergence and not draft.job.options.defocus:
        return False
    if candidate.origin in KNOWN:
        return True
    # A guess may only have bettered the stored probe.
    is_comparable = stored is not None and not _is_turned(candidate.linear)
    return stored is not None and is_comparable and defocus_of(stored) * defocus_of(draft.probe) > 0


def _measured_skewness(draft: Draft) -> float:
    job, frame_shape = draft.job, draft.job.loaded.frame_shape
    skewness = phase_skewness(draft.best.state, frame_shape)
    if abs(skewness) > PLAINLY_SKEWED or len(job.loaded) <= 2 * len(draft.trials.frames):
        return skewness
    wider = trials_for(job, WIDER_PATCH)
    trial = wider.run(wider.begin(draft.refined.with_settings(refine_probe=False)), WIDER_EPOCHS)
    return skewness if trial.has_diverged else phase_skewness(trial.state, frame_shape)


def choose(draft: Draft) -> Draft:
    """Turn an electron image whose dense features retard the phase, and say which prior decided."""
    job, best, linear = draft.job, draft.best, draft.best.candidate.linear
    # Near-field frames have no twin, and neither has a sample through which the beam spreads.
    if job.skips("geometry") or job.is_near_field or draft.n_slices > 1:
        return draft
    if not job.parameters["refine_probe"]:
        return draft
    if job.record.known_turn is not None and not _is_turned(linear):
        return draft
    if has_known_defocus(draft):
        prior = "the stored probe's sign of defocus"
    elif not access.is_electrons(job.loaded):
        prior = "the smaller turn; its twin has the opposite phase"
    else:
        skewness = _measured_skewness(draft)
        job = noting_sign(job, skewness, linear).noting(twin_is_open=True)
        if skewness < 0:
            twin = replace(best.candidate, probe=other_defocus(draft.probe), linear=-linear)
            best = draft.trials.run(draft.trials.begin(twin), WIDER_EPOCHS)
        return Draft(job, draft.trials, best)
    return draft.with_best(best, _about(prior)) if _is_turned(linear) else draft
