"""A pattern at the period of a regular raster, which belongs in the probe and not in the image."""

from ...estimators import fitted
from ...record import Record
from ...report import correction
from ...scan import access
from ...solvers.raster_grid import without_grid
from ...solvers.sample import constrained
from .. import limits
from ..job import Job


def move_to_probe(job: Job) -> Record:
    model, state = job.model, job.state
    if not model.refine_probe or state.canvas != access.canvas(job.scan):
        return job.record  # the probe is fixed, or another process has the whole image
    marks = {"regular": limits.REGULAR, "strong": limits.GRID, "least": limits.NEGLIGIBLE / 2}
    if (clean := without_grid(state, **marks)) is None:
        return job.record
    if model.object_constraint:
        clean.object = constrained(clean.object, model.object_constraint)
    fitted.restore(model, clean, model.history_, model.converged_)
    sentence = "Moved a grid at the raster's period into the probe."
    return job.record.noting(correction("raster_grid", sentence))
