"""A beam that moves across the detector with the scan. A thick round sample moves it just so."""

from dataclasses import replace

import numpy as np

from ...arrays import HostArray
from ...report import EVIDENCE, Finding
from ...scan import access
from .. import limits
from ..cleaning.descan import beam_movement, hold_beam
from ..draft import Draft
from ..job import Job
from .search import search

BENT = 0.15  # of the linear movement's power; with more in smooth bends, the sample is the cause
CIRCLING = 0.6  # of the movement; a sample's phase has no curl, and a wrong turn fakes less
FAR_BETTER = 0.55  # of what is left unexplained while the beam moves
SAME_SHAPE = 0.7  # the squared correlation of the bowl with the sample's shadow


def _cubic_surface(positions: HostArray, values: HostArray) -> HostArray:
    """The cubic surface that fits the values best, at their positions."""
    rows, columns = (positions - positions.mean(axis=0)).T / (positions.std() or 1)
    terms = np.polynomial.polynomial.polyvander2d(rows, columns, (3, 3))
    return terms @ np.linalg.lstsq(terms, values, rcond=1e-6)[0]


def _circles(job: Job) -> bool:
    """Whether the beam circles as the scan does. A phase can only fan it out."""
    slopes = beam_movement(job.scan).linear / job.cleaned.frame_shape
    return bool(np.linalg.norm(slopes - slopes.T) > CIRCLING * np.linalg.norm(slopes))


def _bowl(job: Job) -> float:
    """The rms phase that the beam's movement puts on the image, or 0 if it is the sample's."""
    scan, totals = job.largest_part, job.statistics.totals
    offsets = (scan.positions - scan.positions.mean(axis=0))[totals > 0]
    slopes = beam_movement(scan).linear / scan.frame_shape
    bowl = np.pi * np.sum(offsets @ slopes * offsets, axis=1)
    shadow = _cubic_surface(offsets, np.log(totals[totals > 0]))
    is_the_samples = np.corrcoef(shadow, bowl)[0, 1] ** 2 > SAME_SHAPE
    return 0.0 if is_the_samples else float(bowl.std())


def hold_or_note(draft: Draft) -> Draft:
    """Take the movement out if no sample could cause it, and otherwise note it for the verdict."""
    job = draft.job
    if job.record.descan is not None or job.is_near_field:
        return draft
    movement = beam_movement(job.largest_part)
    bends = _cubic_surface(movement.positions, movement.rest)
    if np.sum(bends**2) >= BENT * np.sum((movement.positions @ movement.linear) ** 2):
        return draft
    may_hold = not (job.skips("geometry") or access.parts(job.loaded).any())
    if may_hold and draft.unexplained > limits.EXPLAINED:
        held = search(hold_beam(job))
        is_better = held.unexplained < FAR_BETTER * draft.unexplained
        if is_better and _circles(job.mapped(held.best.candidate.linear)):
            return held
    bowl = _bowl(job.mapped(draft.best.candidate.linear))
    if not bowl:
        return draft
    finding = Finding("beam_moves", EVIDENCE, "", {"bowl": bowl})
    return replace(draft, job=job.noting(finding, beam_bowl=bowl))
