"""A detector whose reading is not proportional to the light.

Modes, slices and a background take up much of what it does to the frames, while the image comes
out with the wrong contrast. So a plain model is tried on the frames raised to several powers.
"""

from functools import cache

import numpy as np

from ...arrays import to_host
from ...estimators import MAGPIE
from ...estimators.trials import Candidate, Trials, lowest_point
from ...physics.source import coherent_part, mode_shares
from ...scan import access
from ...scan.cropping import resampled
from ...scan.noise import estimate_noise, noise_of
from ...scan.sample import take_sample
from ...state import State
from .. import limits
from ..exposure import exposure_of
from ..job import Job

STEP = 1.2  # between the powers that are tried
MOST_STEPS = 4
EPOCHS = 16
COHERENT = 0.9  # of the power in the first mode
MOST_LEFT = 1 / 3  # of what is unexplained at a power of 1, for another power to be believed


def _is_suspect(job: Job, state: State, unexplained: float) -> bool:
    """Whether the detector does not count photons, and a plain model has not been enough."""
    noise = noise_of(job.scan)
    if noise.gain == noise.step == 1 or exposure_of(job.scan).is_noisy or not job.has_trials:
        return False
    is_coherent = mode_shares(to_host(state.probe))[0] > COHERENT
    return unexplained > limits.NOTICEABLE or not is_coherent or state.object.shape[0] > 1


def exponent_of_reading(job: Job, state: State, unexplained: float) -> float:
    """The power of the light that the reading goes with. It is 1 unless another explains all."""
    if not _is_suspect(job, state, unexplained):
        return 1.0
    probe = to_host(state.probe)
    plain = MAGPIE(refine_probe=True, refine_positions=True, refine_gains=True, restrain=True)
    patch = Trials(job.largest_part, plain).patch
    counts = np.maximum(patch.frames, 0).astype(np.float32)
    relative = counts / (counts.max() or 1)
    candidate = Candidate(resampled(coherent_part(probe), patch.frame_shape), "stored")

    @cache
    def left_at(steps: float) -> float:
        frames = relative ** np.float32(STEP**steps)
        frames *= counts.sum() / (frames.sum() or 1)
        scan = access.changed(patch, frames=frames, saturation=None)
        trials = Trials(access.with_noise(scan, estimate_noise(take_sample(scan))), plain)
        return trials.unexplained(trials.run(trials.begin(candidate), EPOCHS))

    steps = lowest_point(left_at, MOST_STEPS)
    is_clear = left_at(steps) < min(limits.NOTICEABLE, MOST_LEFT * left_at(0))
    return STEP**-steps if is_clear else 1.0
