"""Several wavelengths spread the pattern about the beam's axis, which is seldom on a pixel."""

import numpy as np
from scipy import ndimage

from ...report import correction
from ...scan import access
from ..job import Job


def find_axis(job: Job) -> Job:
    """Place the beam's axis at the mean frame's centre of mass, if the scan has a spectrum."""
    scan, geometry = job.cleaned, job.cleaned.geometry
    if geometry is None or not geometry.spectrum:
        return job
    n_lines = len(geometry.spectrum)
    sentence = f"Modelled {n_lines} wavelengths, in a sample and a beam that have no dispersion."
    mean = job.statistics.mean_frame
    centre = ndimage.center_of_mass(mean if access.is_centered(scan) else np.fft.fftshift(mean))
    in_model_pixels = np.subtract(centre, np.array(mean.shape) // 2)
    offset = (in_model_pixels + 0.5) / geometry.oversampling - 0.5
    job = job.noting(correction("spectrum", sentence))
    return job.choosing(**job.allowed(beam_offset=offset.tolist()))
