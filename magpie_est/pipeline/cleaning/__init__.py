"""The first stage: mending what the frames show to be wrong by themselves, with no fit."""

from ..job import Job
from . import (
    amplitudes,
    descan,
    detector,
    frames,
    given,
    hits,
    noise,
    rim,
    seams,
    spectrum,
    stored_probe,
)


def clean(job: Job) -> Job:
    """The job with its noise measured, its faulty pixels and frames left out, and a sound probe.

    Under MPI, a step inside `job.after` is taken by the first rank for all. The others read every
    frame, which the ranks do together.
    """
    job = given.follow_options(job)
    job = job.after(amplitudes.square)
    job = job.after(noise.measure)
    if not job.skips("detector"):
        job = hits.mask_hits(job)
        if job.record.hits is not None:  # they have passed for noise
            job = job.after(noise.measure)
        job = job.after(detector.mask_pixels)
        job = job.after(seams.open_seams)
        job = job.after(noise.undo_sharing)
        job = job.after(rim.mask)
    if not job.skips("frames"):
        job = frames.drop_blank(job)
        job = frames.set_aside_unlike(job)
    if job.options.descan:
        job = job.after(descan.hold_beam)
    job = job.after(spectrum.find_axis)
    if job.record.probe is not None and job.may_change_probe:
        job = stored_probe.separate_modes(job)
        job = stored_probe.centre(job)
    return job
