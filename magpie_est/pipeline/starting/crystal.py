"""A start for a thick crystal under electrons, which no fit of one slice can find.

The beam spreads and is channelled on its way through. That misleads the direct fit about the
mirror, and it ends the twin's equal right, since the beam cannot spread backwards. So each of those
geometries races with slices, and with the modes of a source of finite size.
"""

from dataclasses import replace

from ...estimators.trials import Candidate, Margin
from ...physics.probe_refinement import aperture
from ...physics.source import gaussian_source, source_modes
from ...probes import other_defocus
from ...scan import access
from .. import limits, slices, tilt
from ..draft import Draft
from .pupil import Beats
from .search import KNOWN

DEPTHS = 0.6, 1.3  # thicknesses that are tried, in depths of focus
N_SLICES = 6  # enough that the phase of a heavy column stays below pi in each
N_MODES = 6  # fewer cannot blur a beam in focus as much as a large source does
SOURCE = 0.18  # rms, over the beam's finest detail; a fit shrinks a source more readily than not
ALPHA = 0.2  # a calmer fit settles at half the columns' true phase
FIRST_LOOK_SLICES, FIRST_LOOK_EPOCHS = 3, 6
LAPS = 6, 6  # epochs
MARGIN = Margin(0.15, 0.01)


def _geometries(draft: Draft) -> list[Candidate]:
    """The turns and mirrors that are still in question, each with its probe."""
    job, best = draft.job, draft.best.candidate
    if best.origin in KNOWN or not job.may_guess_probe:
        likeliest = [draft.refined]
    else:
        beats = Beats(job.largest_part)
        pupils = [beats.fit(turns=False)] if job.skips("geometry") else beats.fit_each_mirror()
        pupils = pupils[:1] if pupils[0].is_clear else pupils
        likeliest = [Candidate(x.probe, "pupil", x.linear, best.settings) for x in pupils]
    if job.skips("geometry") or job.options.defocus:
        return likeliest
    twins = [replace(x, probe=other_defocus(x.probe), linear=-x.linear) for x in likeliest]
    return likeliest + twins


def _with_source(draft: Draft, candidate: Candidate) -> Candidate:
    """The candidate with all that a crystal needs, other than slices."""
    probe = slices.carried(draft.trials, candidate.probe, 0.0)
    settings = draft.job.allowed(
        refine_positions=True, noise_model="poisson", init=None, n_probe_modes=None
    )
    if len(probe) < N_MODES and draft.job.may_choose("n_probe_modes"):
        rms = SOURCE / aperture(probe)
        probe = source_modes(probe[:1], gaussian_source(rms, rms), N_MODES)
    return replace(candidate, probe=probe, alpha=ALPHA).with_settings(**settings)


def _looks_thick(draft: Draft, depth_of_focus: float) -> bool:
    """Whether a few slices, with the one mode of the search, beat one slice."""
    trials = draft.trials
    if draft.unexplained > limits.SOUND and not trials.is_noisy:
        return True
    thin = replace(draft.refined, alpha=ALPHA)
    twin = replace(thin, probe=other_defocus(thin.probe), linear=-thin.linear)
    thickness = DEPTHS[0] * depth_of_focus
    thick = [slices.sliced(trials, x, thickness, FIRST_LOOK_SLICES) for x in (thin, twin)]
    field = [trials.begin(candidate) for candidate in thick]
    c = trials.race(trials.begin(thin), field, [FIRST_LOOK_EPOCHS], MARGIN)
    return c.wins


def try_slices(draft: Draft) -> Draft:
    """Race starts with slices against one without, and find the winner's thickness and tilt."""
    job, trials, geometry = draft.job, draft.trials, draft.job.loaded.geometry
    is_open = job.may_choose("n_slices") and job.may_change_probe and not job.is_near_field
    if not (is_open and access.is_electrons(job.loaded) and geometry and geometry.pixel_size):
        return draft
    depth_of_focus = slices.depth_of_focus(trials, draft.best.candidate.probe)
    if draft.unexplained < MARGIN.of_signal or not _looks_thick(draft, depth_of_focus):
        return draft
    thick = [
        slices.sliced(trials, _with_source(draft, candidate), depth * depth_of_focus, N_SLICES)
        for candidate in _geometries(draft)
        for depth in DEPTHS
    ]
    thin = trials.begin(_with_source(draft, draft.refined))
    race = trials.race(thin, [trials.begin(candidate) for candidate in thick], LAPS, MARGIN)
    if not race.wins:
        return draft
    draft = draft.with_best(race.winner).with_fitted_map(only_turn=True)
    draft = slices.fit_thickness(draft).with_fitted_map(only_turn=True)
    return tilt.straighten_columns(draft).with_fitted_map(only_turn=True)
