"""The second stage: a probe to start from, and where the frames lie.

Short trial fits on a small patch of the scan decide. What the file holds wins every tie.
"""

from ...probes import from_mean_frame
from ..job import Job
from . import crystal, flux, join, lag, moving_beam, scale, scatter, surface, twin, window
from .search import search, write_down


def find_start(job: Job) -> Job:
    """The job with a refined probe, and with its positions turned, scaled and put in step."""
    if not job.has_trials:
        has_probe = job.record.probe is not None
        return job if has_probe else job.noting(probe=from_mean_frame(job.scan))
    draft = search(job)
    draft = surface.try_other_tilt(draft)
    draft = lag.shift_frames(draft)
    draft = crystal.try_slices(draft)
    draft = window.widen(draft)
    draft = moving_beam.hold(draft)
    draft = scale.rescale(draft)
    draft = scatter.locate_frames(draft)
    draft = twin.choose(draft)
    job = write_down(draft)
    job = join.align(job)
    return flux.find_jumps(job)
