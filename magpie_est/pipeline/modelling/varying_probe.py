"""A probe that changes from frame to frame, as when its focus or its direction wanders."""

from .. import limits
from ..draft import Draft

N_VARIATIONS = 2  # enough for a focus and a direction, or for two directions


def add(draft: Draft) -> Draft:
    """Let the probe vary, if that clearly wins. It makes the broadest features less sure."""
    job = draft.job
    is_open = job.may_change_probe and job.may_choose("n_probe_variations")
    if not is_open or draft.n_slices > 1 or draft.trials.is_noisy:
        return draft
    if job.record.focus_slope is not None or draft.unexplained < limits.NOTICEABLE:
        return draft
    varying = draft.best.varied(n_probe_variations=N_VARIATIONS)
    return draft.with_best(draft.challenged(varying, margin=limits.CLEAR_GAIN).winner)
