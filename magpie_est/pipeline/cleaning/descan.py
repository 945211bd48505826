"""Taking out a beam's movement across the detector that follows the scan."""

from typing import NamedTuple

import numpy as np

from ...arrays import HostArray
from ...report import correction
from ...scan import Scan
from ...scan.sample import centred, take_sample
from ...scan.statistics import lit_frames
from ..job import Job

SAMPLE_PIXELS = 2**22  # in the frames whose centres of mass are taken


class Movement(NamedTuple):
    """How the frames' centres of mass follow the position."""

    linear: HostArray  # from a position to detector pixels
    positions: HostArray  # of the frames that were looked at, about their mean
    rest: HostArray  # what the linear map leaves of their centres of mass


def beam_movement(scan: Scan) -> Movement:
    sample = centred(scan, take_sample(scan, SAMPLE_PIXELS))
    totals = sample.counts.sum(axis=(1, 2), dtype=float)
    is_lit = lit_frames(totals)
    profiles = sample.counts.sum(axis=2), sample.counts.sum(axis=1)
    moments = np.stack([profile @ np.arange(profile.shape[1]) for profile in profiles], axis=1)
    centres = moments[is_lit] / totals[is_lit, None]
    centres -= centres.mean(axis=0)
    positions = scan.positions[sample.indices][is_lit]
    positions = positions - positions.mean(axis=0)
    linear = np.linalg.lstsq(positions, centres, rcond=1e-3)[0]
    return Movement(linear, positions, centres - positions @ linear)


def hold_beam(job: Job) -> Job:
    """Move each frame back by as much as the beam has followed the scan."""
    if job.is_near_field:
        raise ValueError("descan applies to the far field only. Leave it out.")
    scan = job.cleaned
    oversampling = scan.geometry.oversampling if scan.geometry else 1
    descan = beam_movement(scan).linear / oversampling  # it acts on the detector's own pixels
    reach = float(np.abs((scan.positions - scan.positions.mean(axis=0)) @ descan).max())
    sentence = f"Moved the beam back by up to {reach:.2g} detector pixels."
    return job.noting(correction("descan", sentence, reach=reach), descan=descan)
