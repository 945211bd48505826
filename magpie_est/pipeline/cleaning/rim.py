"""In the near field, light from beyond the window reaches a frame's rim, and no model has it."""

import math

import numpy as np

from ...report import correction
from .. import limits
from ..job import Job


def mask(job: Job) -> Job:
    """Mask one Fresnel zone along each side of frames that are lit up to their edges."""
    geometry, mean = job.loaded.geometry, job.statistics.mean_frame
    if not (geometry and geometry.near_field and geometry.wavelength and geometry.distance):
        return job
    edges = np.r_[mean[0], mean[-1], mean[:, 0], mean[:, -1]]
    if edges.mean() < limits.BRIGHT * mean.mean():
        return job
    fresnel_zone = math.sqrt(geometry.wavelength * geometry.distance / geometry.magnification)
    width = min(math.ceil(fresnel_zone / min(geometry.pixel_size)), min(mean.shape) // 8)
    sentence = f"Left out a rim of {width} pixels, which light from beyond the frame reaches."
    return job.noting(correction("rim", sentence, width=width), rim=width)
