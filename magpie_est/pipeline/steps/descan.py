"""A beam that moves across the detector with the scan. A thick round sample moves it just so."""

import numpy as np

from ...record import Record
from ...report import correction
from ...scan import access
from ...scan.sample import centred, take_sample
from .. import limits
from ..job import Job


def hold_beam(job: Job) -> Record:
    if not job.options.descan:
        return job.record
    if access.is_near_field(scan := job.cleaned.scan):
        raise ValueError("descan applies to the far field only. Leave it out.")
    indices, counts, _ = centred(scan, take_sample(scan, limits.MIN_FRAMES * limits.PATCH_PIXELS))
    totals = counts.sum(axis=(1, 2), dtype=float)
    profiles = counts.sum(axis=2), counts.sum(axis=1)
    centres = np.stack([p @ np.arange(p.shape[1]) for p in profiles], axis=1)[totals > 0]
    centres, positions = centres / totals[totals > 0, None], scan.positions[indices][totals > 0]
    middle = positions.mean(axis=0)
    descan = np.linalg.lstsq(positions - middle, centres - centres.mean(axis=0), rcond=1e-3)[0]
    reach = float(np.abs((scan.positions - middle) @ descan).max())
    sentence = f"Moved the beam back by up to {reach:.2g} detector pixels."
    return job.record.noting(correction("descan", sentence, reach=reach), descan=descan)
