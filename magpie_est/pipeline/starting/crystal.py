"""A start for a thick crystal under electrons, which no fit of one slice can find.

The beam spreads and is channelled on its way through. That misleads the direct fit about the
mirror, and it ends the twin's equal right, since the beam cannot spread backwards. So each of those
geometries races with slices, and with the modes of a source of finite size.
"""

from dataclasses import replace

from ...estimators.trials import ANY_GAIN, Candidate, Margin, PatchSize, Trial, Trials
from ...physics.probe_refinement import aperture
from ...physics.source import coherent_part, gaussian_source, source_modes
from ...probes import other_defocus
from ...scan import access
from ...scan.noise import signal_and_noise
from .. import limits, slices
from ..draft import Draft, trials_for
from ..job import Job
from ..regions import scanned_area
from .pupil import Beats
from .twin import has_known_defocus, skewness_of

FIRST_DEPTH = 1.0  # the thickness, in depths of focus, at which the geometries race
DEPTHS = 0.6, 1.2, 2.2  # those that are then tried
EXAGGERATED_EPOCHS = 8  # for an exaggerated phase to come down again
N_SLICES = 8  # enough that the phase of a heavy column stays below pi in each
N_MODES = 8  # fewer cannot blur a beam in focus as much as a large source does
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
    return likeliest + [_twin(x) for x in likeliest] if _may_be_twin(job) else likeliest


def _may_be_twin(job: Job) -> bool:
    return not (job.skips("geometry") or job.options.defocus)


def _with_source(job: Job, trials: Trials, candidate: Candidate) -> Candidate:
    """The candidate with all that a crystal needs, other than slices."""
    probe = slices.carried(trials, candidate.probe, 0.0)
    settings = job.allowed(**SETTINGS, refine_positions=True, n_probe_modes=None)
    if len(probe) < N_MODES and job.may_choose("n_probe_modes"):
        rms = SOURCE / aperture(probe)
        probe = source_modes(coherent_part(probe), gaussian_source(rms, rms), N_MODES)
    return replace(candidate, probe=probe, alpha=ALPHA).with_settings(**settings)


def _with_slices(draft: Draft, trials: Trials, geometry: Candidate, depth: float) -> Candidate:
    """A geometry with a source, and with the user's slices or else `depth` depths of focus."""
    candidate = _with_source(draft.job, trials, geometry)
    if draft.n_slices > 1:
        half_way = sum(draft.best.state.slice_spacing) / 2
        return replace(candidate, probe=slices.carried(trials, candidate.probe, -half_way))
    thickness = depth * slices.depth_of_focus(trials, candidate.probe)
    return slices.sliced(trials, candidate, thickness, N_SLICES)


def _twin(geometry: Candidate) -> Candidate:
    return replace(geometry, probe=other_defocus(geometry.probe), linear=-geometry.linear)


def _at_full_contrast(trials: Trials, candidate: Candidate) -> Trial:
    """A candidate's trial, whose phase is exaggerated for as long as that lowers its loss."""
    first = trials.begin(candidate)
    best = trials.run(first, LAPS[0])
    for _ in range(slices.MOST_EXAGGERATIONS):
        stronger = best.varied(slices.exaggerated(best.state, first.state.probe))
        race = trials.compare(best, trials.run(stronger, EXAGGERATED_EPOCHS), ANY_GAIN)
        best = race.winner
        if not race.wins:
            break
    return best


def _retards_phase(trial: Trial) -> bool:
    return skewness_of(slices.projected_phase(trial.state)[scanned_area(trial.state)]) < 0


def _is_in_question(draft: Draft) -> bool:
    """Whether the sample may be a thick crystal, and slices are ours or the user's choice."""
    job, geometry = draft.job, draft.job.loaded.geometry
    is_open = (job.may_choose("n_slices") or draft.n_slices > 1) and job.may_change_probe
    has_lengths = access.is_electrons(job.loaded) and geometry and geometry.pixel_size
    if job.is_near_field or not (is_open and has_lengths):
        return False
    featureless, noise = signal_and_noise(job.scan, any_gain=True)
    return featureless - noise > STRONG and draft.unexplained > limits.NOTICEABLE


def try_slices(draft: Draft) -> Draft:
    """Race the geometries with slices against the best so far, and then the thicknesses."""
    if not _is_in_question(draft):
        return draft
    job, has_users_slices = draft.job, draft.n_slices > 1
    trials, geometries = trials_for(job, PATCH), _geometries(draft)
    field = [trials.begin(_with_slices(draft, trials, x, FIRST_DEPTH)) for x in geometries]
    winner = trials.race(None, field, LAPS).winner
    # The fit has crept towards the right turn.
    turn = Draft(job, trials, winner).with_fitted_map(only_turn=True).best.candidate.linear
    geometry = next(x for x in geometries if x.linear is winner.candidate.linear)
    geometry = replace(geometry, linear=turn)
    # In focus the loss can hardly tell the twin, but atoms advance the phase.
    if _may_be_twin(job) and not has_known_defocus(draft) and _retards_phase(winner):
        geometry = _twin(geometry)

    depths = DEPTHS[:1] if has_users_slices else DEPTHS
    thick = [_at_full_contrast(trials, _with_slices(draft, trials, geometry, x)) for x in depths]
    best = min(thick, key=lambda trial: trial.loss)
    if not has_users_slices:
        thin = trials.run(trials.begin(_with_source(job, trials, draft.refined)), sum(LAPS))
        if not trials.compare(thin, best, MARGIN).wins:
            return draft
    job = job.choosing(**job.allowed(**SETTINGS))
    job = job.noting(crystal_contrast=slices.phase_contrast(best.state))
    return Draft(job, trials, best).with_fitted_map(only_turn=True)
