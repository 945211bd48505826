"""A beam that moves across the detector with the scan. A thick round sample moves it just so."""

import numpy as np

from ...scan import access
from .. import limits
from ..cleaning.descan import beam_movement, hold_beam
from ..draft import Draft
from ..job import Job
from ..regions import cubic_surface
from .search import search

BENT = 0.15  # of the linear movement's power; with more in smooth bends, the sample is the cause
CIRCLING = 0.6  # of the movement; a sample's phase has no curl, and a wrong turn fakes less


def _bends(job: Job) -> bool:
    """Whether the beam's movement is far from linear in the position."""
    movement = beam_movement(job.largest_part)
    bends = cubic_surface(movement.positions, movement.rest)
    return bool(np.sum(bends**2) >= BENT * np.sum((movement.positions @ movement.linear) ** 2))


def _circles(job: Job) -> bool:
    """Whether the beam circles as the scan does. A phase can only fan it out."""
    slopes = beam_movement(job.scan).linear / job.cleaned.frame_shape
    return bool(np.linalg.norm(slopes - slopes.T) > CIRCLING * np.linalg.norm(slopes))


def hold(draft: Draft) -> Draft:
    """Take the movement out if no sample could cause it. Any other is left to the verdict."""
    job = draft.job
    may_hold = not (job.skips("geometry") or access.parts(job.loaded).any())
    if job.record.descan is not None or job.is_near_field or not may_hold:
        return draft
    if draft.unexplained <= limits.EXPLAINED or _bends(job):
        return draft
    held = search(hold_beam(job))
    is_better = held.unexplained < limits.FAR_BETTER * draft.unexplained
    return held if is_better and _circles(job.mapped(held.best.candidate.linear)) else draft
