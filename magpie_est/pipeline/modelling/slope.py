"""A thin sample that slopes, so that the beam's defocus changes along the scan."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import HostArray
from ...engines import SweepRule
from ...estimators.trials import SIGNIFICANT, Trial, lowest_point
from ...probes import with_defocus
from ...report import correction
from ...scan.maps import rotation
from ...solvers.slope import N_VARIATIONS, follow_slope
from .. import limits
from ..draft import Draft

FIRST_PHASE = 0.3  # radians rms, over the pupil and the patch, of the first slope to try
# Each round tries slopes that differ by a factor and by an angle in radians.
ROUNDS = (1.5, 0.0), (1.15, 0.0), (1.0, 0.08), (1.08, 0.0)
MOST_STEPS = 3


def _first_slope(draft: Draft) -> HostArray | None:
    """A slope along which the frames ask for more and more defocus, or None if they do not."""
    state = draft.best.state
    beam = state.probe[0]
    small = 1e-2  # square pixels
    change = (with_defocus(beam, small) - beam) / small
    change -= beam * np.vdot(beam, change) / np.vdot(beam, beam)
    weights = np.zeros((len(state.positions), 1), complex)
    asking = replace(state, variations=change[None].astype(beam.dtype), weights=weights)
    outcome = draft.trials.outcome(draft.best.varied(asking), SweepRule(probe_step=1.0))
    pulls = outcome.weight_pulls[:, 0].real
    pulls = pulls - pulls.mean()
    offsets = state.given_positions - state.given_positions.mean(axis=0)
    direction = np.linalg.lstsq(offsets, pulls, rcond=1e-3)[0]
    trend = offsets @ direction
    # Neighbouring frames share their errors, so the score must be far beyond chance.
    if not np.linalg.norm(trend) > 2 * SIGNIFICANT * np.std(pulls - trend):
        return None
    phase_per_defocus = np.linalg.norm(change) / np.linalg.norm(beam)
    return direction * FIRST_PHASE / (phase_per_defocus * np.std(trend))


def _best_slope(draft: Draft, first: HostArray, factor: float, angle: float) -> Trial:
    """The best of some fresh fits. The last fit's image has bent to make up for a wrong slope."""
    fresh = draft.trials.begin(draft.refined)

    @cache
    def trial_at(steps: float) -> Trial:
        slope = factor**steps * first @ rotation(steps * angle)
        sloping = replace(fresh.state, focus_slope=slope, weights=None)
        follow_slope(sloping)
        trial = fresh.varied(sloping, n_probe_variations=N_VARIATIONS)
        return draft.trials.run(trial, 2 * draft.job.effort.lap)

    return trial_at(lowest_point(lambda steps: trial_at(steps).loss, MOST_STEPS))


def add(draft: Draft) -> Draft:
    """Let the defocus follow the position, if that clearly wins."""
    job, trials = draft.job, draft.trials
    is_open = job.may_change_probe and job.may_choose("n_probe_variations")
    if not is_open or job.is_near_field or draft.n_slices > 1 or trials.is_noisy:
        return draft
    if draft.best.has_diverged or draft.unexplained < limits.NOTICEABLE:
        return draft
    slope = _first_slope(draft)
    if slope is None:
        return draft
    best = draft.best
    for factor, angle in ROUNDS:
        best = _best_slope(draft.with_best(best), slope, factor, angle)
        comparison = trials.compare(draft.best, best, limits.LARGE_GAIN)
        if not comparison.wins:
            return draft
        assert best.state.focus_slope is not None
        slope = best.state.focus_slope
    slope = slope * trials.coarsening.prod() / trials.coarsening
    sentence = "Let the defocus change along the scan, as it does on a sample that slopes."
    finding = correction("slope", sentence, **comparison.figures)
    return Draft(job.noting(finding, focus_slope=slope), trials, comparison.winner)
