"""A beam that moves across the detector with the scan. A thick round sample moves it just so."""

import numpy as np

from ...arrays import HostArray
from ...record import Record
from ...report import EVIDENCE, Finding, correction
from ...scan import Scan, access
from ...scan.sample import centred, take_sample
from .. import limits
from ..job import Job
from . import start


def _smooth(positions: HostArray, values: HostArray) -> HostArray:
    """The cubic surface through them."""
    rows, columns = (positions - positions.mean(axis=0)).T / (positions.std() or 1)
    cubic = np.polynomial.polynomial.polyvander2d(rows, columns, (3, 3))
    return cubic @ np.linalg.lstsq(cubic, values, rcond=1e-6)[0]


def _movement(scan: Scan) -> tuple[HostArray, bool]:
    """The map from a position to the beam's place, and whether it is all that moves it smoothly."""
    indices, counts, _ = centred(scan, take_sample(scan, limits.MIN_FRAMES * limits.PATCH_PIXELS))
    totals = counts.sum(axis=(1, 2), dtype=float)
    profiles = counts.sum(axis=2), counts.sum(axis=1)
    centres = np.stack([p @ np.arange(p.shape[1]) for p in profiles], axis=1)[totals > 0]
    centres, positions = centres / totals[totals > 0, None], scan.positions[indices][totals > 0]
    centres, positions = (x - x.mean(axis=0) for x in (centres, positions))
    linear = np.linalg.lstsq(positions, centres, rcond=1e-3)[0]
    bends = _smooth(positions, centres - positions @ linear)
    return linear, bool(np.sum(bends**2) < limits.WORTH * np.sum((positions @ linear) ** 2))


def _held(job: Job) -> Record:
    descan, _ = _movement(scan := job.cleaned.scan)
    descan /= scan.frame_shape[0] / job.loaded.frame_shape[0]  # it acts on the detector's pixels
    reach = float(np.abs((scan.positions - scan.positions.mean(axis=0)) @ descan).max())
    sentence = f"Moved the beam back by up to {reach:.2g} detector pixels."
    return job.record.noting(correction("descan", sentence, reach=reach), descan=descan)


def hold_beam(job: Job) -> Record:
    if not job.options.descan:
        return job.record
    if access.is_near_field(job.loaded):
        raise ValueError("descan applies to the far field only. Leave it out.")
    return _held(job)


def _circles(scan: Scan) -> bool:
    """A phase can fan the beam out, but cannot make it circle as the scan does."""
    slopes = _movement(scan)[0] / scan.frame_shape
    return bool(np.linalg.norm(slopes - slopes.T) > 2 * limits.SOUND * np.linalg.norm(slopes))


def look(job: Job) -> Record:
    scan, record, trials, best = job.largest_part, job.record, job.trials, job.trial
    if record.descan is not None or access.is_near_field(scan):
        return record
    linear, is_plain = _movement(scan)
    if not is_plain:
        return record
    may_hold = not ("geometry" in record.skip or access.parts(scan).any())
    if may_hold and trials.unexplained(best) > limits.EXPLAINED:
        job.record = start.as_given(job)
        job.record = start.choose_again(job, _held(job))
        left = job.trials.unexplained(job.trial) / trials.unexplained(best)
        if left < 1 - limits.MORE_PHYSICS and _circles(
            job.record.placed(record.cleaned(job.loaded))
        ):
            return job.record
        job.record, job.trials, job.best = record, trials, best
    offsets, totals = scan.positions - scan.positions.mean(axis=0), job.statistics.totals
    bowl = np.pi * np.sum(offsets @ (linear / scan.frame_shape) * offsets, axis=1)
    shade = _smooth(offsets[totals > 0], np.log(totals[totals > 0]))
    if np.corrcoef(shade, bowl[totals > 0])[0, 1] ** 2 > 1 - limits.SOUND:
        return record  # what absorbs in the same shape is the sample
    return record.noting(Finding("beam_moves", EVIDENCE, "", {"bowl": float(bowl.std())}))
