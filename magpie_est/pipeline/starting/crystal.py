"""A start for a thick crystal under electrons, which no fit of one slice can find.

The beam spreads and is channelled on its way through. That misleads the direct fit about the
mirror, and it ends the twin's equal right, since the beam cannot spread backwards. So each of those
geometries races with slices, and with the modes of a source of finite size.
"""

from dataclasses import replace

import numpy as np

from ...estimators.trials import ANY_GAIN, Candidate, Margin, PatchSize, Trials
from ...physics.probe_refinement import aperture
from ...physics.source import gaussian_source, source_modes
from ...probes import other_defocus
from ...scan import access
from ...scan.noise import signal_and_noise
from .. import limits, slices, tilt
from ..draft import Draft, trials_for
from ..job import Job
from .pupil import Beats
from .twin import has_known_defocus

DEPTHS = 0.6, 1.3  # thicknesses that are tried, in depths of focus
N_SLICES = 6  # enough that the phase of a heavy column stays below pi in each
N_MODES = 6  # fewer cannot blur a beam in focus as much as a large source does
SOURCE = 0.2  # rms, over the beam's finest detail; a fit shrinks a source more readily than not
ALPHA = 0.15  # a calmer fit settles at half the columns' true phase
LAPS = 6, 6  # epochs
MARGIN = Margin(0.05, 0.005, if_fitted_too=True)  # a source hides much of what slices gain
PATCH = PatchSize(2**19, 144, 256, 0.96)
STRONG = 0.006  # the signal, as a relative misfit; a sample with less scatters only once


def _geometries(draft: Draft) -> list[Candidate]:
    """The turns and mirrors that are still in question, each with its probe half way in."""
    job, best = draft.job, draft.best.candidate
    if has_known_defocus(draft) or not job.may_guess_probe:
        half_way = sum(draft.best.state.slice_spacing) / 2
        likeliest = [replace(best, probe=slices.carried(draft.trials, draft.probe, half_way))]
    else:
        beats = Beats(job.largest_part)
        pupils = [beats.fit(turns=False)] if job.skips("geometry") else beats.fit_each_mirror()
        pupils = pupils[:1] if pupils[0].is_clear else pupils
        likeliest = [Candidate(x.probe, "pupil", x.linear, best.settings) for x in pupils]
    if job.skips("geometry") or job.options.defocus:
        return likeliest
    twins = [replace(x, probe=other_defocus(x.probe), linear=-x.linear) for x in likeliest]
    return likeliest + twins


def _with_source(job: Job, trials: Trials, candidate: Candidate) -> Candidate:
    """The candidate with all that a crystal needs, other than slices."""
    probe = slices.carried(trials, candidate.probe, 0.0)
    settings = job.allowed(
        refine_positions=True, noise_model="poisson", init=None, n_probe_modes=None
    )
    if len(probe) < N_MODES and job.may_choose("n_probe_modes"):
        rms = SOURCE / aperture(probe)
        probe = source_modes(probe[:1], gaussian_source(rms, rms), N_MODES)
    return replace(candidate, probe=probe, alpha=ALPHA).with_settings(**settings)


def _scatters_strongly(job: Job) -> bool:
    featureless, noise = signal_and_noise(job.scan, any_gain=True)
    return featureless - noise > STRONG


def _thick_candidates(draft: Draft, trials: Trials) -> list[Candidate]:
    """Each geometry with the user's slices, or else at each of the thicknesses that are tried."""
    geometries = [_with_source(draft.job, trials, x) for x in _geometries(draft)]
    if draft.n_slices > 1:
        half_way = sum(draft.best.state.slice_spacing) / 2
        return [replace(x, probe=slices.carried(trials, x.probe, -half_way)) for x in geometries]
    depth_of_focus = slices.depth_of_focus(trials, geometries[0].probe)
    return [
        slices.sliced(trials, geometry, depth * depth_of_focus, N_SLICES)
        for geometry in geometries
        for depth in DEPTHS
    ]


def _without_needless_source(draft: Draft) -> Draft:
    """The draft with one mode, unless the source's modes beat that."""
    trials, probe = draft.trials, draft.best.state.probe
    if not draft.job.may_choose("n_probe_modes"):
        return draft
    coherent = replace(draft.best.candidate, probe=source_modes(probe, np.zeros((1, 2)), 1))
    holder = trials.run(trials.begin(coherent), sum(LAPS))
    return draft.with_best(trials.compare(holder, draft.best, limits.CLEAR_GAIN).winner)


def try_slices(draft: Draft) -> Draft:
    """Race starts with slices against the best so far, and find the winner's thickness and tilt."""
    job, geometry = draft.job, draft.job.loaded.geometry
    has_users_slices = draft.n_slices > 1
    is_open = (job.may_choose("n_slices") or has_users_slices) and job.may_change_probe
    has_lengths = access.is_electrons(job.loaded) and geometry and geometry.pixel_size
    if job.is_near_field or not (is_open and has_lengths and _scatters_strongly(job)):
        return draft
    if draft.unexplained < limits.NOTICEABLE:
        return draft
    trials = trials_for(job, PATCH)
    holder = trials.begin(_with_source(job, trials, draft.refined))
    challengers = [trials.begin(candidate) for candidate in _thick_candidates(draft, trials)]
    race = trials.race(holder, challengers, LAPS, ANY_GAIN if has_users_slices else MARGIN)
    if not (race.wins or has_users_slices):
        return draft
    # Each of these fits creeps towards the right turn, which the next one then starts from.
    draft = Draft(job, trials, race.winner).with_fitted_map(only_turn=True)
    draft = tilt.straighten_columns(draft).with_fitted_map(only_turn=True)
    if not has_users_slices:
        draft = slices.fit_thickness(draft).with_fitted_map(only_turn=True)
        draft = tilt.straighten_columns(draft).with_fitted_map(only_turn=True)
    return _without_needless_source(draft)
