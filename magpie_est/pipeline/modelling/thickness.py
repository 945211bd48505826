"""Slices for a sample through which the beam spreads. `starting.crystal` finds thick crystals."""

from dataclasses import replace

from ...estimators.trials import Trial
from ...physics.probe_refinement import centroid
from ...scan import access
from .. import limits, slices, tilt
from ..draft import Draft


def _with_two_slices(draft: Draft) -> Trial:
    """The best trial with its image shared between two slices, half a depth of focus apart."""
    trials, state = draft.trials, draft.best.state
    thickness = slices.depth_of_focus(trials, state.probe)
    thick = slices.sliced(trials, replace(draft.best.candidate, probe=state.probe), thickness, 2)
    probe = thick.probe
    state = replace(state, probe=probe, probe_centre=centroid(probe), previous_probe=None)
    return draft.best.varied(state, **thick.settings)


def add_slices(draft: Draft) -> Draft:
    """Fit slices if two beat one. Without the scan's lengths, only note what they would gain."""
    job, geometry = draft.job, draft.job.loaded.geometry
    if draft.n_slices > 1:
        is_the_users = not job.may_choose("n_slices")
        return tilt.straighten_columns(draft) if is_the_users else draft
    has_lengths = bool(geometry and geometry.wavelength and geometry.pixel_size)
    if not job.may_change_probe or draft.trials.is_noisy or draft.unexplained < limits.NOTICEABLE:
        return draft
    race = draft.challenged(_with_two_slices(draft), margin=limits.CLEAR_GAIN)
    if race.wins and has_lengths and job.may_choose("n_slices"):
        draft = slices.fit_thickness(draft.with_best(race.winner))
        return tilt.straighten_columns(draft)
    if race.wins:
        job = job.noting(unfitted={**job.record.unfitted, "n_slices": race.gain})
    return Draft(job, draft.trials, race.holder)
