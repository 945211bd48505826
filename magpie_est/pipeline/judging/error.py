"""The image's likely error: what each source adds to it, in quadrature, over the contrast."""

import math

from ...report import EVIDENCE, Finding
from ...scan import access
from ..job import Job
from .patch import BLUR

DOUBTFUL = 0.2  # as the stated error; the true one may then be 0.3, which shows
MOST_FROM_BOWL = 0.4  # a bowl may well be the sample's own, so by itself it fails no image
FWHM = 2.355  # of a Gaussian blur, over its rms width

# From a measurement to the error that goes with it, in simulations with a known truth.
PER_HALF_SCAN_ERROR = 1.2
PER_BROAD_ERROR = 0.6
PER_ROOT_OF_MISFIT = 0.06  # a small misfit reaches the image as noise does
PER_MISFIT = 2.0  # a large one is the sign of a wrong model
VARYING_PROBE = 0.01  # radians of broad phase, which a beam's wander and the sample can trade
PER_STRAIN = 1.1
PER_OPEN_AMPLITUDE = 1.5  # the first guess of the probe leaves its own mark in open waves
PER_CUBED_DISTURBANCE = 6.0  # cubed, since the whole fit has had several times the test's epochs


def sees_broad_features(job: Job) -> bool:
    """Whether the scan determines the image's broadest features.

    The near field hardly does. With electrons, the beam's own wander is far stronger than they are.
    """
    return not (job.is_near_field or access.is_electrons(job.loaded))


def _from_misfit(figures: dict[str, float]) -> float:
    # In much noise, an excess is mostly the noise model's own error.
    clear = max(1 - figures["shot_noise"] / (figures["mean_frame_misfit"] or 1), 0)
    likely, sure = (min(figures[name], 1) * clear for name in ("unexplained", "surely_unexplained"))
    return math.hypot(PER_ROOT_OF_MISFIT * likely**0.5, PER_MISFIT * sure)


def _from_broad_phase(job: Job, figures: dict[str, float]) -> float:
    if not sees_broad_features(job):
        return 0.0
    traded = VARYING_PROBE / figures["contrast"] if job.parameters.get("n_probe_variations") else 0
    return math.hypot(PER_BROAD_ERROR * figures["broad_error"], traded)


def parts_of_error(job: Job, figures: dict[str, float]) -> dict[str, float]:
    """What each source adds, by the code of the objection that it would raise."""
    return {
        "unresolved": PER_HALF_SCAN_ERROR * figures["half_scan_error"],
        "undetermined": PER_CUBED_DISTURBANCE * figures["disturbance_left"] ** 3,
        "ambiguous": PER_OPEN_AMPLITUDE * figures["open_share"] ** 0.5,
        "in_step": figures["probe_ripple"],
        "distorted": PER_STRAIN * figures["strain"],
        "broad_features": _from_broad_phase(job, figures),
        "absorbs": figures["forbidden"],
        "unexplained": _from_misfit(figures),
        "may_descan": min(figures["bowl"] / figures["contrast"], MOST_FROM_BOWL),
    }


def pixels_in_words(job: Job, pixels: float) -> str:
    pitch = job.loaded.geometry and job.loaded.geometry.pixel_size
    return f"{pixels:.1f} pixels" + (f" ({pixels * max(pitch):.2g} m)" if pitch else "")


def about_error(job: Job, parts: dict[str, float]) -> Finding:
    """The error that the parts add up to, and the blur under which it holds."""
    error, blur = min(math.hypot(*parts.values()), 1.0), FWHM * BLUR
    sentence = (
        f"The image's error is about {error:.0%} of its contrast, when it is viewed under a blur "
        f"of {pixels_in_words(job, blur)}."
    )
    if not sees_broad_features(job):
        sentence += " That leaves out the broadest features, which such a scan hardly shows."
    figures = {f"error_from_{code}": part for code, part in parts.items()}
    return Finding("error", EVIDENCE, sentence, {"error": error, "resolution": blur} | figures)
