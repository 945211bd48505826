"""A fit can stall in a wrong image, such as one that lacks a vortex of the phase."""

from dataclasses import replace

from .. import limits
from ..draft import Draft
from .plan import CALM

RECKLESS = 0.03  # an alpha whose noise is enough to move a vortex across the image
LAPS = 4  # of that step; the loss does not fall until the vortex has arrived


def shake_loose(draft: Draft) -> Draft:
    """Go on with a far bolder step for a while, and keep the outcome if it is much better."""
    job, trials, best = draft.job, draft.trials, draft.best
    is_delicate = best.candidate.alpha == CALM or trials.is_noisy or draft.n_slices > 1
    if is_delicate or draft.unexplained < limits.EXPLAINED or job.parameters["alpha"] != "auto":
        return draft
    reckless = replace(best, candidate=replace(best.candidate, alpha=RECKLESS))
    shaken = trials.run(reckless, LAPS * job.effort.lap)
    shaken = trials.run(replace(shaken, candidate=best.candidate), job.effort.lap)
    return draft.with_best(trials.compare(best, shaken, limits.LARGE_GAIN).winner)
