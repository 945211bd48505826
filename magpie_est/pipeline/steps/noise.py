"""The detector's noise, which every later step measures by."""

from dataclasses import replace

from ...record import Record
from ...scan.noise import Noise, estimate_noise, noise_of
from .. import limits
from ..job import Job


def _overruled(job: Job, found: Noise) -> Noise:
    gain, rms = job.options.detector_gain, job.options.read_noise
    floor = found.floor if rms is None else float(rms) ** 2
    return Noise(found.gain if gain is None else float(gain), floor, found.step)


def from_frames(job: Job) -> Record:
    return replace(job.record, noise=_overruled(job, noise_of(job.scan)))


def from_residuals(job: Job) -> Record:
    """Signal that leaks into an estimate only raises it, and a fit takes most of the signal out."""
    first, trials, state = job.trials.noise, job.trials, job.trial_state
    if first.gain == first.step or trials.noise_share > limits.LOW_COUNTS:
        return job.record  # the frames are counts, or have no noise, or too little signal to leak
    found = _overruled(job, estimate_noise(trials.sample, trials.frames_of(state)))
    if found.gain >= first.gain:
        return job.record
    trials.use_noise(found)
    job.best = trials.scored(job.trial.candidate, state)
    return replace(job.record, noise=found)
