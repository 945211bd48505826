"""From the evidence to the verdict: the findings on an image, with any objections to it."""

from ...engines import Outcome
from ...estimators import MAGPIE
from ...report import EVIDENCE, Finding, doubt
from ..job import Job
from . import advice, resolution
from .error import DOUBTFUL, about_error, parts_of_error
from .evidence import Evidence, gather

NOISY = 0.15  # as the error from noise; that is measured, so it needs no room for a wrong guess
FAILED = 0.5  # as the stated error; half of what such an image shows is not there


def _about_measurements(evidence: Evidence) -> list[Finding]:
    frames, image = evidence.about_frames, evidence.about_image
    about_frames = (
        f"The model leaves {min(frames['unexplained'], 1):.0%} of the signal unexplained "
        f"(misfit {frames['misfit']:.3g}, noise {frames['shot_noise']:.3g})."
    )
    noise = image["half_scan_error"]
    about_halves = (
        f"Images from two halves of the data show a noise of {noise:.0%} of the contrast."
    )
    return [
        Finding("misfit", EVIDENCE, about_frames, frames),
        Finding("halves", EVIDENCE, about_halves, image),
    ]


def _objections(
    job: Job, figures: dict[str, float], parts: dict[str, float], error: float
) -> list[Finding]:
    """The most telling comes first."""
    marks = list(advice.marks(job, figures))
    if error <= DOUBTFUL and parts["unresolved"] <= NOISY:
        return marks
    if error > FAILED and advice.shows_no_sample(job):
        return [advice.no_sample()]
    code = max(parts, key=parts.__getitem__)
    largest = doubt(code, *advice.objection(job, code, figures), fails=error > FAILED)
    # A mark of its own says more of the cause than the size of the misfit or of the noise does.
    return [*marks, largest] if code in ("unexplained", "unresolved") else [largest, *marks]


def weigh(job: Job, model: MAGPIE, outcome: Outcome) -> list[Finding]:
    """The image's likely error and its resolution, the evidence for them, and any objections."""
    evidence = gather(job, model, outcome)
    parts = parts_of_error(job, evidence.figures)
    stated = about_error(job, parts)
    return [
        stated,
        *resolution.measure(job, evidence),
        *_about_measurements(evidence),
        *_objections(job, evidence.figures, parts, stated.figures["error"]),
    ]
