"""A pattern at the period of a regular raster, which belongs in the probe and not in the image."""

from ...estimators import fitted
from ...report import correction
from ...scan import access
from ...solvers.raster_grid import without_grid
from ...solvers.sample import constrained
from .fit import WholeFit


def move_to_probe(fit: WholeFit) -> WholeFit:
    """Move the grid, which changes no frame of the model."""
    job, model = fit.job, fit.model
    has_whole_image = fit.state.canvas == access.canvas(job.scan)  # or else another process has it
    if job.skips("grid") or not (model.refine_probe and has_whole_image):
        return fit
    clean = without_grid(fit.state)
    if clean is None:
        return fit
    if model.object_constraint:
        clean.object = constrained(clean.object, model.object_constraint)
    fitted.restore(model, clean, model.history_, model.converged_)
    sentence = "Moved a grid at the raster's period into the probe."
    return fit.with_job(job.noting(correction("raster_grid", sentence)))
