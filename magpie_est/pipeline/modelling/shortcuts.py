"""Shortcuts must earn their place. Each makes most fits much faster, and ruins a few.

The DPC start and the level that spans the object trust the frames' centres of mass, which mean
little under a speckled beam on a sample that absorbs. A bold step can wreck a fit whose model lacks
something, above all on a scan of few frames.
"""

from dataclasses import replace

from ...estimators.trials import Candidate
from ...report import Finding, correction
from .. import limits
from ..draft import Draft
from .plan import CALM

SENTENCES = {
    "init": "Started from a flat image, since the centres of mass mislead.",
    "whole_object": "Left out the level that spans the object, since the centres of mass mislead.",
    "alpha": "Began with a calm step, since a bold one predicts worse.",
}


def _plainer(draft: Draft) -> list[Candidate]:
    """The candidate without the centres of mass, without a bold step, and without both."""
    job, candidate = draft.job, draft.best.candidate
    flat = candidate.with_settings(**job.allowed(init=None, whole_object=False))
    trusts_moments = flat.settings != candidate.settings and not job.is_near_field
    plainer = [flat] if trusts_moments else []
    if candidate.alpha != CALM and job.parameters["alpha"] == "auto":
        plainer += [replace(x, alpha=CALM) for x in (candidate, *plainer)]
    return plainer


def _about(before: Candidate, after: Candidate, figures: dict[str, float]) -> list[Finding]:
    dropped = [name for name in after.settings if after.settings[name] != before.settings[name]]
    dropped += ["alpha"] * (after.alpha != before.alpha)
    return [correction(name, SENTENCES[name], **figures) for name in dropped]


def drop_harmful(draft: Draft) -> Draft:
    """Race fresh fits without the shortcuts, and go on with one that is clearly better."""
    trials, lap, plainer = draft.trials, draft.job.effort.lap, _plainer(draft)
    if not plainer or draft.unexplained < limits.NOTICEABLE:
        return draft
    if draft.n_slices > 1 or trials.is_noisy:  # then the race would be slow, or tell nothing
        return draft
    # They keep the aperture, or they might win by its absence and the shortcuts get the blame.
    fresh, aperture = [trials.begin(candidate) for candidate in plainer], draft.best.state.aperture
    field = [trial.varied(replace(trial.state, aperture=aperture)) for trial in fresh]
    race = trials.race(draft.best, field, [lap, lap], limits.CLEAR_GAIN)
    findings = _about(draft.best.candidate, race.winner.candidate, race.figures)
    return draft.with_best(race.winner, *findings)
