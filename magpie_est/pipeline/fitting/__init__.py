"""The fourth stage: the fit of the whole scan, and what only that fit can show.

A checkpoint can be written after any epoch. So the steps after the fit use nothing but the record
and the model, and the record names those that have been taken.
"""

from collections.abc import Callable

from . import bad_frames, changes, grid, twin
from .changes import better_of, put_back
from .fit import WholeFit, begin, converge

__all__ = ["REVIEWS", "WholeFit", "begin", "better_of", "complete", "put_back"]

# Each returns the fit as it is, or mended, or begun again. Stored results know them by these names.
REVIEWS: dict[str, Callable[[WholeFit], WholeFit]] = {
    "changes": changes.look_for_change,
    "unexplained": bad_frames.set_aside_unexplained,
    "twin_again": twin.check,
    "grid": grid.move_to_probe,
}


def complete(fit: WholeFit) -> WholeFit:
    """Run the fit until it has converged and passed every review, or until it is told to stop."""
    fit = converge(fit)
    for name, review in REVIEWS.items():
        if fit.job.record.has_slip_to_mend:
            break
        if fit.has_ended and name not in fit.job.record.done:
            fit = converge(review(fit).having_done(name))
    return fit
