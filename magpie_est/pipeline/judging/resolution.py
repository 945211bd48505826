"""The resolution, from the Fourier ring correlation of the two halves' images."""

import math

from ...metrics import LEAST_RING_SIDE, fourier_ring_correlation
from ...report import EVIDENCE, Finding
from ..job import Job
from .error import pixels_in_words
from .evidence import Evidence


def measure(job: Job, evidence: Evidence) -> list[Finding]:
    """The finest half period on which the halves agree, with the curve. A tiny image has none."""
    area, halves = evidence.patch.area, evidence.halves
    first, second = halves.first[area], halves.second[area]
    if min(first.shape) < LEAST_RING_SIDE:
        return []
    curve = fourier_ring_correlation(first, second)
    pixels = float(min(curve.resolution, min(first.shape)))
    length = pixels_in_words(job, pixels)
    if curve.crosses:
        sentence = f"The resolution is {length}, as a half period, by ring correlation."
    elif math.isfinite(curve.resolution):
        sentence = (
            "The ring correlation never falls below its threshold, so the resolution is limited "
            f"by the sampling, at {length}."
        )
    else:
        sentence = f"The ring correlation is below its threshold for all detail up to {length}."
    columns = "frequency", "correlation", "threshold"
    points = {name: getattr(curve, name).round(4).tolist() for name in columns}
    figures = {"frc_resolution": pixels, "frc_crosses": curve.crosses, "frc_curve": points}
    return [Finding("frc", EVIDENCE, sentence, figures)]
