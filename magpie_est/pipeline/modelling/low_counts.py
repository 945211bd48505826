"""What helps where noise limits the image: the right loss, and fewer unknowns."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...estimators.trials import ANY_GAIN, SIGNIFICANT, Margin, Trial
from ...physics.probe_refinement import bright_field
from ...scan import access
from ...scan.noise import signal_and_noise
from ...solvers.beam import local_median, nearby
from ...solvers.schedule import windows_per_pixel
from .. import limits
from ..draft import Draft
from ..job import Job

STRONG_ABSORPTION = 0.15  # of the signal, in the frames' counts alone
LEAST_SIGNAL = 0.1  # of the noise, which can hide so much of it
APERTURE_MARGIN = 2  # detector pixels around the bright field, for its soft edge
BLUR = 1.0  # pixels rms, at which an image's noise is weighed against its absorption


def _unless_beaten(draft: Draft, favourite: Trial, margin: Margin) -> Trial:
    """The favourite after a lap, unless the best trial so far then beats it by the margin."""
    trials = draft.trials
    favourite, best = trials.run_all([favourite, draft.best], draft.job.effort.lap)
    return trials.compare(favourite, best, margin).winner


def choose_loss(draft: Draft) -> Draft:
    """Keep Poisson's likelihood, unless the detector's own noise makes amplitudes predict better.

    The root of a count of 0 or 1 is too small on average, so amplitudes lose contrast.
    """
    job = draft.job
    if job.record.settings.get("noise_model") != "poisson":
        return draft
    if draft.trials.noise.floor:
        # A trial in much noise cannot show that loss of contrast.
        margin = limits.CLEAR_GAIN if draft.trials.is_noisy else ANY_GAIN
        race = draft.challenged(draft.best.varied(noise_model="amplitude"), margin=margin)
        draft = draft.with_best(race.winner)
    return draft


def _absorbs_strongly(job: Job) -> bool:
    """Whether the frames' counts alone hold a good part of the signal."""
    totals, scan = job.statistics.totals, job.scan
    featureless, noise = signal_and_noise(scan, any_gain=True)
    signal = max(featureless - noise, LEAST_SIGNAL * noise)
    passed = np.sqrt(local_median(totals, scan.positions, totals > 0))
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


def hold_magnitude(draft: Draft) -> Draft:
    """Fit a pure phase, which has half the unknowns, if the frames show no absorption."""
    job, trials = draft.job, draft.trials
    if trials.noise_share < limits.LOW_COUNTS or not job.may_choose("object_constraint"):
        return draft
    if _absorbs_strongly(job) or _absorbs_above_noise(job, trials.noise.gain):
        return draft
    pure_phase = draft.best.varied(object_constraint="phase")
    if access.is_electrons(job.loaded):  # a thin sample absorbs none, so a tie goes to the phase
        return draft.with_best(_unless_beaten(draft, pure_phase, limits.CLEAR_GAIN))
    # Photons are always absorbed a little, and a faint magnitude is better noisy than lost.
    return draft.with_best(draft.challenged(pure_phase, margin=limits.LARGE_GAIN).winner)


def hold_to_aperture(draft: Draft) -> Draft:
    """Keep an electron probe within its aperture, unless light outside it predicts better.

    Only the dark field tells a source's size from a blurred sample, and a free probe can mimic it.
    """
    job, state = draft.job, draft.best.state
    if not (access.is_electrons(job.loaded) and job.may_change_probe) or job.is_near_field:
        return draft
    bright = bright_field(state.probe, limits.BRIGHT)
    aperture = ndimage.maximum_filter(bright, 2 * APERTURE_MARGIN + 1, mode="wrap")
    held = draft.best.varied(replace(state, aperture=aperture))
    return draft.with_best(_unless_beaten(draft, held, limits.CLEAR_GAIN))
