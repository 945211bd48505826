"""A beam that is too wide for its window, so that a detector pixel averages over its speckles."""

from ...estimators.trials import ANY_GAIN
from ...physics.probe_refinement import share_at_rim
from ...report import correction
from .. import limits
from ..draft import Draft
from .search import search

EPOCHS = 8  # that both fits go on for
SENTENCE = "Widened the window to twice the frames' size, since the beam fills it."


def widen(draft: Draft) -> Draft:
    """Search again in a window twice as wide, if the fitted beam reaches the rim of its own."""
    job, trials = draft.job, draft.trials
    is_open = job.may_choose("oversampling") and job.may_guess_probe and draft.n_slices == 1
    if not is_open or job.is_near_field or trials.is_noisy:
        return draft
    if share_at_rim(draft.best.state.probe) < limits.WIDE_BEAM:
        return draft
    wide = search(job.choosing(oversampling=2), like=trials)
    holder, challenger = (x.trials.run(x.best, EPOCHS) for x in (draft, wide))
    comparison = trials.compare(holder, challenger, ANY_GAIN)
    if not comparison.wins:
        return draft
    return wide.with_best(challenger, correction("oversampling", SENTENCE, **comparison.figures))
