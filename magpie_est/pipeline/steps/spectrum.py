"""Several wavelengths spread the pattern about the beam's axis, which is seldom on a pixel."""

import numpy as np
from scipy import ndimage

from ...record import Record
from ...report import correction
from ...scan import access
from ..job import Job


def find_axis(job: Job) -> Record:
    scan = job.cleaned.scan
    if not (scan.geometry and (lines := scan.geometry.spectrum)):
        return job.record
    sentence = f"Modelled {len(lines)} wavelengths, in a sample and a beam that have no dispersion."
    record = job.record.noting(correction("spectrum", sentence))
    if not job.may_choose("beam_offset"):
        return record
    mean, factor = job.statistics.mean_frame, scan.geometry.oversampling
    centre = ndimage.center_of_mass(mean if access.is_centered(scan) else np.fft.fftshift(mean))
    offset = (np.subtract(centre, np.array(mean.shape) // 2) + 0.5) / factor - 0.5
    return record.set({"beam_offset": offset.tolist()})
