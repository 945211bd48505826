"""A stretch or a shear of the whole scan, which restrained positions may not follow.

A stretch looks much like a defocus or an astigmatism of the probe, so free positions wander along
it. It is allowed only where it predicts the held-out pixels better.
"""

from dataclasses import replace

from .. import limits
from ..draft import Draft

MOST_LAPS = 4  # the positions creep, since they drag the image along


def allow(draft: Draft) -> Draft:
    """Free the positions for as long as that wins, and make their stretch part of the map."""
    job = draft.job
    is_restrained = job.parameters.get("refine_positions") and job.parameters.get("restrain")
    may_stretch = job.may_choose("restrain") and not job.skips("geometry")
    if not (is_restrained and may_stretch) or draft.trials.is_noisy or draft.n_slices > 1:
        return draft
    for _ in range(MOST_LAPS):
        if draft.unexplained < limits.NOTICEABLE:
            break
        race = draft.challenged(draft.best.varied(restrain=False), margin=limits.CLEAR_GAIN)
        if not race.wins:
            return draft.with_best(race.holder)
        draft = draft.with_best(replace(race.winner, candidate=draft.best.candidate))
        draft = draft.with_fitted_map(only_turn=False)
    return draft
