"""The scale of the positions: a wrong step, or a wrong distance to the detector.

A larger scan under a beam that is further from its focus looks much like a larger sample. So moving
the positions alone is too slow, and each scale gets a fit of its own, with a probe that suits it.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import HostArray
from ...engines import SweepRule
from ...estimators.trials import ANY_GAIN, Margin, Trial, vertex
from ...probes import defocus_of, with_defocus
from ...scan.cropping import resampled
from .. import limits
from ..draft import Draft
from ..exposure import LOW_COUNTS
from .search import RICH_MODES

STEP = 1.06  # between the scales that are tried
MOST_STEPS = 8  # a factor of 1.6 either way
# The scale is one unknown, and a wrong one does much to the image while it does little to the loss.
# A smaller scan has fewer unknowns, which alone can predict better, so the fitted pixels count too.
MARGIN = Margin(0.1, 0, if_fitted_too=True)
CONFIRMING_LAPS = 8, 16  # epochs
EPOCHS_WITH_MODES = 16  # for modes to take up a beam's blur


def _has_focus(draft: Draft) -> bool:
    return bool(draft.job.parameters["refine_probe"]) and not draft.job.is_near_field


def _rescaled(draft: Draft, trial: Trial, probe: HostArray, scale: float) -> Trial:
    """A new trial at `scale` times the positions of this one, with a defocus to match."""
    defocus = defocus_of(trial.state.probe) if _has_focus(draft) else 0.0
    probe = with_defocus(resampled(probe, draft.trials.shape), (scale - 1) * defocus)
    candidate = replace(trial.candidate, probe=probe, linear=scale * trial.candidate.linear)
    return draft.trials.run(draft.trials.begin(candidate), draft.best.state.epoch)


def _likeliest_scale(draft: Draft) -> float:
    """Walk the way in which the frames pull their positions, for as long as the loss falls."""
    best, positions = draft.best, draft.best.state.positions
    pulls = draft.trials.outcome(best, SweepRule(refine_positions=True)).position_pull
    factor = STEP ** np.sign(np.vdot(positions - positions.mean(axis=0), pulls))

    @cache
    def loss(steps: int) -> float:
        trial = _rescaled(draft, best, best.candidate.probe, factor**steps) if steps else best
        return trial.loss

    steps = 0
    while steps < MOST_STEPS and loss(steps + 1) < loss(steps):
        steps += 1
    if not steps:
        return 1.0
    return float(factor ** (steps + vertex(loss(steps - 1), loss(steps), loss(steps + 1))))


def rescale(draft: Draft) -> Draft:
    """Scale the positions, if another scale wins three different comparisons."""
    trials, best = draft.trials, draft.best
    # In noise a smaller scan would win merely by having fewer unknowns.
    if draft.job.skips("geometry") or trials.is_noisy or draft.n_slices > 1:
        return draft
    scale = _likeliest_scale(draft) if draft.unexplained > limits.NEGLIGIBLE else 1.0
    if scale == 1:
        return draft

    # A scale that only converges sooner loses its lead in a longer fit, and a true one keeps it.
    given, scaled = best, _rescaled(draft, best, best.candidate.probe, scale)
    for lap in CONFIRMING_LAPS:
        given, scaled = trials.run_all([given, scaled], lap)
        if not trials.compare(given, scaled, MARGIN).wins:
            return draft

    # It may only have found the better probe, so the positions as given get that probe too.
    given, scaled = (_rescaled(draft, scaled, scaled.state.probe, x) for x in (1 / scale, 1))
    wins = trials.compare(given, scaled, ANY_GAIN).wins

    # A wrong scale takes up some of a beam's blur, so it must also win where modes can do that.
    if wins and _has_focus(draft):
        n_modes = max(RICH_MODES, len(best.state.probe))
        rivals = [trial.varied(n_probe_modes=n_modes) for trial in (given, scaled)]
        holder, challenger = trials.run_all(rivals, EPOCHS_WITH_MODES)
        wins = trials.compare(holder, challenger, ANY_GAIN).wins
        # Noise favours a smaller scan, which must therefore leave no other fault to make up for.
        if scale < 1 and trials.noise_share > LOW_COUNTS:
            wins = wins and trials.unexplained(challenger) < limits.EXPLAINED
    if not wins:
        return draft.with_best(replace(given, candidate=best.candidate))
    candidate = replace(best.candidate, linear=scaled.candidate.linear)
    return draft.with_best(replace(scaled, candidate=candidate))
