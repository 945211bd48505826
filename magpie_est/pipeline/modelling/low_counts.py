"""What helps where noise limits the image: the right loss, and fewer unknowns."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...estimators.trials import ANY_GAIN, SIGNIFICANT, Trial
from ...physics.probe_refinement import bright_field
from ...scan import access
from ...scan.noise import noise_of
from ...solvers.beam import local_median, nearby
from ...solvers.raster_grid import find_grid
from ...solvers.schedule import windows_per_pixel
from .. import limits
from ..draft import Draft
from ..exposure import exposure_of
from ..job import Job
from .plan import first_draft

STRONG_ABSORPTION = 0.15  # of the signal, in the frames' counts alone
EVADING = 0.05  # of the power of the image's detail, in a grid; a free probe leaves far less
APERTURE_MARGIN = 2  # detector pixels around the bright field, for its soft edge
BLUR = 1.0  # pixels rms, at which an image's noise is weighed against its absorption


def choose_loss(draft: Draft) -> Draft:
    """Keep Poisson's likelihood, unless the detector's own noise makes amplitudes predict better.

    The root of a count of 0 or 1 is too small on average, so amplitudes lose contrast.
    """
    if draft.job.record.settings.get("noise_model") != "poisson" or not draft.trials.noise.floor:
        return draft
    # A trial in much noise cannot show that loss of contrast.
    margin = limits.CLEAR_GAIN if draft.trials.is_noisy else ANY_GAIN
    amplitudes = draft.best.varied(noise_model="amplitude")
    return draft.with_best(draft.challenged(amplitudes, margin=margin).winner)


def _absorbs_strongly(job: Job, signal: float) -> bool:
    """Whether the frames' counts alone hold a good part of the signal."""
    totals = job.statistics.totals
    passed = np.sqrt(local_median(totals, job.scan.positions, totals > 0))
    return bool(np.var(passed / passed.mean()) > STRONG_ABSORPTION * signal)


def _absorbs_above_noise(job: Job, detector_gain: float) -> bool:
    """Whether the counts show more absorption than the noise that a constraint would spare."""
    is_lit, shape = job.statistics.totals > 0, job.cleaned.frame_shape
    totals, positions = job.statistics.totals[is_lit], job.scan.positions[is_lit]
    passed, order = np.sqrt(totals / totals.mean()), np.arange(len(totals))
    # A source drifts and flickers in time. Absorption is shared by frames that lie apart in time.
    passed -= ndimage.uniform_filter1d(passed, math.isqrt(len(passed)))
    neighbours = nearby(order, positions, np.ones(len(order), bool))
    products = (passed[:, None] * passed[neighbours])[neighbours > order[:, None] + 2]
    dose = totals.mean() * windows_per_pixel(shape, positions) / math.prod(shape)
    noise = detector_gain / (4 * dose) / (4 * math.pi * BLUR**2)
    chance = SIGNIFICANT * np.sqrt(np.sum(products**2))
    return bool(products.sum() > max(noise * len(products), chance))


def _may_be_pure_phase(job: Job) -> bool:
    """Whether noise matters, and the frames' counts show no absorption."""
    exposure = exposure_of(job.scan)
    if not (exposure.is_noise_limited and job.may_choose("object_constraint")):
        return False
    detector_gain = noise_of(job.scan).gain
    return not (_absorbs_strongly(job, exposure.signal) or _absorbs_above_noise(job, detector_gain))


def assume_electron_optics(job: Job) -> Job:
    """Begin an electron fit with a pure phase, and with a probe that is held to its aperture.

    A pure phase has half the unknowns. And only the dark field tells a source's size from a blurred
    sample, so the probe must put no light of its own there.
    """
    if not access.is_electrons(job.loaded):
        return job
    if job.parameters.get("n_slices", 1) == 1 and _may_be_pure_phase(job):
        job = job.choosing(object_constraint="phase")
    if job.may_change_probe and job.record.probe is not None and not job.is_near_field:
        shape = job.cleaned.frame_shape
        bright = bright_field(job.record.probe.reshape(-1, *shape), limits.BRIGHT)
        aperture = ndimage.maximum_filter(bright, 2 * APERTURE_MARGIN + 1, mode="wrap")
        job = job.noting(aperture=aperture)
    return job


def drop_evaded_aperture(draft: Draft) -> Draft:
    """Begin again without the aperture, if the image has grown a grid to get around it.

    Where the frames have light that a held probe cannot give, a grid at the raster's period
    scatters it there. That predicts the frames as well as a free probe, so no race would show it.
    """
    job, state = draft.job, draft.best.state
    if state.aperture is None or job.effort.patch is None:
        return draft
    grid = find_grid(replace(state, positions=state.given_positions))
    if grid is None or grid.share < EVADING:
        return draft
    return first_draft(job.noting(aperture=None), job.effort.patch)


def _relaxed(draft: Draft) -> list[Trial]:
    """The best trial without each of the assumptions that it still has."""
    best, job = draft.best, draft.job
    settings = {**job.record.settings, **best.candidate.settings}
    relaxed = [best.varied(object_constraint=None)] if settings.get("object_constraint") else []
    if best.state.aperture is not None:
        relaxed.append(best.varied(replace(best.state, aperture=None)))
    return relaxed


def check_assumptions(draft: Draft) -> Draft:
    """Give up each assumption about electrons that the frames clearly contradict."""
    relaxed = _relaxed(draft)
    if not (relaxed and draft.can_improve):
        return draft
    race = draft.challenged(*relaxed, margin=limits.CLEAR_GAIN)
    draft = draft.with_best(race.winner)
    return check_assumptions(draft) if race.wins else draft


def try_pure_phase(draft: Draft) -> Draft:
    """Hold the magnitude at 1 for photons, but only for a large gain.

    Photons are always absorbed a little, and a faint magnitude is better noisy than lost.
    """
    if access.is_electrons(draft.job.loaded) or not _may_be_pure_phase(draft.job):
        return draft
    pure_phase = draft.best.varied(object_constraint="phase")
    return draft.with_best(draft.challenged(pure_phase, margin=limits.LARGE_GAIN).winner)
