"""A start for a thick crystal under electrons, which no fit of one slice can find.

The beam spreads and is channelled on its way through. That misleads the direct fit about the
mirror, and it ends the twin's equal right, since the beam cannot spread backwards. So each of those
geometries races with slices, and with the modes of a source of finite size.
"""

from dataclasses import replace

from ...estimators.trials import ANY_GAIN, Candidate, Margin, PatchSize, Trials
from ...physics.probe_refinement import aperture
from ...physics.source import gaussian_source, source_modes
from ...probes import other_defocus
from ...scan import access
from ...scan.noise import signal_and_noise
from .. import limits, slices
from ..draft import Draft, trials_for
from ..job import Job
from ..regions import scanned_area
from .pupil import Beats
from .twin import has_known_defocus, skewness_of

DEPTHS = 0.6, 1.3  # thicknesses that are tried, in depths of focus
N_SLICES = 6  # enough that the phase of a heavy column stays below pi in each
N_MODES = 6  # fewer cannot blur a beam in focus as much as a large source does
SOURCE = 0.2  # rms, over the beam's finest detail; a fit shrinks a source more readily than not
ALPHA = 0.15  # a calmer fit settles at half the columns' true phase
# The centres of mass say little of a phase that is so strong, and the dark field has low counts.
SETTINGS = {"noise_model": "poisson", "init": None, "whole_object": False}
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
    settings = job.allowed(**SETTINGS, refine_positions=True, n_probe_modes=None)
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


def _right_way_up(draft: Draft) -> Draft:
    """The draft, or its twin if its columns retard the phase. In focus the loss can hardly tell."""
    job, trials, best = draft.job, draft.trials, draft.best
    phase = slices.projected_phase(best.state)[scanned_area(best.state)]
    if job.skips("geometry") or job.options.defocus or skewness_of(phase) >= 0:
        return draft
    half_way = sum(best.state.slice_spacing) / 2
    probe = other_defocus(slices.carried(trials, best.candidate.probe, half_way))
    probe, linear = slices.carried(trials, probe, -half_way), -best.candidate.linear
    twin = trials.begin(replace(best.candidate, probe=probe, linear=linear))
    return draft.with_best(trials.run(twin, sum(LAPS)))


def try_slices(draft: Draft) -> Draft:
    """Race starts with slices against the best so far, and go on with the winner."""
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
    job = job.choosing(**job.allowed(**SETTINGS)).noting(n_exaggerations=1)
    draft = Draft(job, trials, race.winner).with_fitted_map(only_turn=True)
    return _right_way_up(draft).with_fitted_map(only_turn=True)
