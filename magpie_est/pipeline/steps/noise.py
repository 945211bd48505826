"""The detector's noise, which every later step measures by."""

from dataclasses import replace

from ...record import Record
from ...report import correction
from ...scan.noise import noise_of
from ...scan.sample import centred, take_sample
from ...scan.sharing import estimate_sharing
from ..job import Job


def measure(job: Job) -> Record:
    noise, gain, rms = (
        noise_of(job.record.masked(job.loaded)),
        job.options.detector_gain,
        job.options.read_noise,
    )
    noise = noise if gain is None else noise._replace(gain=float(gain))
    noise = noise if rms is None else noise._replace(floor=float(rms) ** 2)
    return replace(job.record, noise=noise)


def undo_sharing(job: Job) -> Record:
    scan = job.recorded
    sharing = estimate_sharing(centred(scan, take_sample(scan)), noise_of(scan))
    if sharing is None or scan.saturation is not None:
        return job.record
    sentence = "Cleared the read noise from pixels that nothing reached."
    if shared := 1 - (1 - 2 * sharing.down) * (1 - 2 * sharing.across):
        sentence = f"Undid the detector's sharing of {shared:.0%} of each count with other pixels."
    finding = correction("shared_counts", sentence, shared=shared)
    return job.record.noting(finding, sharing=sharing)


def measure_again(job: Job) -> Record:
    return job.record if job.record.sharing is None else measure(job)
