"""A tilted surface bends the frames one way or the other, and files disagree on which is which."""

import numpy as np

from ...record import Record
from ...report import correction
from .. import limits
from ..job import Job
from . import start


def choose(job: Job) -> Record:
    record, trials, best, geometry = job.record, job.trials, job.trial, job.loaded.geometry
    if not (geometry and geometry.surface_tilt) or not trials.can_be_beaten(best):
        return record
    other = np.negative(geometry.surface_tilt).tolist()
    job.record = start.choose_again(job, start.as_given(job).set({"surface_tilt": other}))
    # The two resample the frames differently, so only their shares of the signal compare.
    given, turned = (
        x.unexplained(x.varied(y, {})) for x, y in ((trials, best), (job.trials, job.trial))
    )
    if turned < (1 - limits.MORE_PHYSICS) * given:
        sentence = "Took the surface to lean the other way, which explains the frames far better."
        return job.record.noting(correction("surface_tilt", sentence, left=turned / given))
    job.trials, job.best = trials, best
    return record
