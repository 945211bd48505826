"""The wrong images that a fit of a thick crystal can settle at.

A source of finite size blurs the frames much as blurred columns of atoms would. So a fit can have
too small a source and too weak a phase, or a source where there is none.
"""

from dataclasses import replace

import numpy as np

from ...estimators.trials import Margin, Trial
from ...physics.probe_refinement import aperture
from ...physics.source import gaussian_source, source_modes
from .. import limits, slices
from ..draft import Draft

MORE_SOURCE = 0.1  # rms, over the beam's finest detail, which goes with an exaggerated phase
MOST_ROUNDS = 3  # of exaggerating
EPOCHS = 10  # for an exaggerated phase to come down again
MARGIN = Margin(0.03, 0.002)  # a fit that only goes on for as long gains less


def _exaggerated(draft: Draft) -> Trial:
    state = slices.restacked(draft.best.state, draft.n_slices, slices.EXAGGERATION)
    if len(state.probe) > 1:
        rms = MORE_SOURCE / aperture(state.probe)
        state.probe = source_modes(state.probe, gaussian_source(rms, rms), len(state.probe))
    return draft.best.varied(state)


def raise_contrast(draft: Draft) -> Draft:
    """Go on from an exaggerated phase and a larger source, for as long as that wins."""
    if not draft.job.record.n_exaggerations:
        return draft
    for _ in range(MOST_ROUNDS):
        race = draft.trials.race(draft.best, [_exaggerated(draft)], [EPOCHS], MARGIN)
        draft = draft.with_best(race.winner)
        if not race.wins:
            break
        job = draft.job.noting(n_exaggerations=draft.job.record.n_exaggerations + 1)
        draft = replace(draft, job=job)
    return draft


def drop_needless_source(draft: Draft) -> Draft:
    """Go on with one mode, unless the source that a crystal's fit began with beats that."""
    job, trials, state = draft.job, draft.trials, draft.best.state
    if not (job.record.n_exaggerations and job.may_choose("n_probe_modes")):
        return draft
    coherent = source_modes(state.probe, np.zeros((1, 2)), 1)
    rivals = draft.best.varied(replace(state.without_memory(), probe=coherent)), draft.best
    # Modes would also win by calming the noise of a bold step.
    calm = [replace(x, candidate=replace(x.candidate, alpha=1.0)) for x in rivals]
    holder, challenger = trials.run_all(calm, EPOCHS)
    winner = trials.compare(holder, challenger, limits.CLEAR_GAIN).winner
    candidate = replace(winner.candidate, alpha=draft.best.candidate.alpha)
    return draft.with_best(replace(winner, candidate=candidate))
