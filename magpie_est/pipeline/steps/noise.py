"""The detector's noise, which every later step measures by."""

from dataclasses import replace

from ...record import Record
from ...scan.noise import noise_of
from ..job import Job


def measure(job: Job) -> Record:
    noise, gain, rms = noise_of(job.scan), job.options.detector_gain, job.options.read_noise
    noise = noise if gain is None else noise._replace(gain=float(gain))
    noise = noise if rms is None else noise._replace(floor=float(rms) ** 2)
    return replace(job.record, noise=noise)
