"""A tilted surface bends the frames one way or the other, and files disagree on which is which."""

import numpy as np

from ...report import correction
from .. import limits
from ..draft import Draft
from .search import search

EPOCHS = 8  # that both fits go on for


def try_other_tilt(draft: Draft) -> Draft:
    """Search again with the opposite tilt, and keep that if it explains the frames far better."""
    job, geometry = draft.job, draft.job.loaded.geometry
    if job.skips("geometry") or not (geometry and geometry.surface_tilt):
        return draft
    if draft.unexplained < limits.NEGLIGIBLE:
        return draft
    other = search(job.choosing(surface_tilt=np.negative(geometry.surface_tilt).tolist()))
    # The two resample the frames differently, so only their shares of the signal compare.
    given, opposite = (x.trials.unexplained(x.trials.run(x.best, EPOCHS)) for x in (draft, other))
    if opposite >= limits.FAR_BETTER * given:
        return draft
    sentence = "Took the surface to lean the other way, which explains the frames far better."
    return other.with_best(other.best, correction("surface_tilt", sentence, left=opposite / given))
