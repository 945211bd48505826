"""Slices for a sample through which the beam spreads, and its thickness."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ...estimators.trials import Trial, lowest_point
from ...physics.probe_refinement import centroid
from .. import limits, slices
from ..draft import Draft
from ..regions import scanned_area

SLICES_PER_DEPTH = 4  # in a depth of focus
MOST_PHASE = 1.2  # radians in one slice; a column of atoms that has more gets a wrong image
CRYSTAL_SLICES = 6  # with fewer, a crystal's phase comes out too weak to ask for more
MOST_SLICES = 16  # more cost time and gain nothing that can be seen
STEP = 1.35  # between the thicknesses that are tried
MOST_STEPS = 4  # a factor of 3.3 either way
AS_GOOD = 0.02  # of the excess, by which a thinner sample may predict worse
EPOCHS = 8  # of the trial of each thickness


def _cut(draft: Draft, thickness: float, count: int) -> Trial:
    """The best trial, with its image shared among so many slices of a sample that is so thick."""
    trials, state = draft.trials, draft.best.state
    half_way = slices.carried(trials, state.probe, sum(state.slice_spacing) / 2)
    thick = slices.sliced(trials, replace(draft.best.candidate, probe=half_way), thickness, count)
    state = slices.restacked(state, count) if draft.n_slices > 1 else state.without_memory()
    state = replace(state, probe=thick.probe, probe_centre=centroid(thick.probe))
    return draft.best.varied(state, **thick.settings)


def add_slices(draft: Draft) -> Draft:
    """Fit slices if two beat one. Without the scan's lengths, only note what they would gain."""
    job, trials, geometry = draft.job, draft.trials, draft.job.loaded.geometry
    if draft.n_slices > 1 or not job.may_change_probe:
        return draft
    if trials.is_noisy or draft.unexplained < limits.NOTICEABLE:
        return draft
    thick = _cut(draft, slices.depth_of_focus(trials, draft.best.state.probe), 2)
    race = draft.challenged(thick, margin=limits.CLEAR_GAIN)
    has_lengths = geometry and geometry.wavelength and geometry.pixel_size
    if race.wins and not (has_lengths and job.may_choose("n_slices")):
        return Draft(job.noting(unfitted={"n_slices": race.gain}), trials, race.holder)
    return draft.with_best(race.winner)


def _count_needed(draft: Draft, thickness: float) -> int:
    state = draft.best.state
    phase = slices.projected_phase(state)[scanned_area(state)]
    for_phase = np.ptp(np.quantile(phase, [0.01, 0.999])) / MOST_PHASE
    for_depth = SLICES_PER_DEPTH * thickness / slices.depth_of_focus(draft.trials, state.probe)
    least = CRYSTAL_SLICES if draft.job.record.crystal_contrast else 2
    return int(np.clip(math.ceil(max(for_depth, for_phase)), least, MOST_SLICES))


def fit_thickness(draft: Draft) -> Draft:
    """Find the thickness at which the loss is least, and give it as many slices as it needs."""
    job, first = draft.job, slices.thickness_of(draft.best.state)
    if draft.n_slices == 1 or not (job.may_choose("n_slices") and job.may_choose("slice_spacing")):
        return draft

    @cache
    def trial_at(steps: float, count: int) -> Trial:
        return draft.trials.run(_cut(draft, first * STEP**steps, count), EPOCHS)

    count = _count_needed(draft, first)
    steps = lowest_point(lambda steps: trial_at(steps, count).loss, MOST_STEPS)
    # The loss rises only slowly beyond the true thickness, so its low side is the surer one.
    nearest = trial_at(round(steps), count)
    bend = sum(trial_at(round(steps) + x, count).loss - nearest.loss for x in (-1, 1)) / 2
    if 0 < bend < math.inf:
        steps -= min(math.sqrt(AS_GOOD * draft.trials.excess(nearest) / bend), 1)
    best = trial_at(steps, _count_needed(draft, first * STEP**steps))
    return draft if best.has_diverged else draft.with_best(best)
