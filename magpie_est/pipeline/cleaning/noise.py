"""The detector's noise, which every later step measures by."""

from ...report import correction
from ...scan.noise import noise_of
from ...scan.sample import centred, take_sample
from ...scan.sharing import estimate_sharing
from ..job import Job


def measure(job: Job) -> Job:
    """Estimate the detector's gain and read noise, unless the user has stated them."""
    noise, options = noise_of(job.record.masked(job.loaded)), job.options
    if options.detector_gain is not None:
        noise = noise._replace(gain=float(options.detector_gain))
    if options.read_noise is not None:
        noise = noise._replace(floor=float(options.read_noise) ** 2)
    return job.noting(noise=noise)


def undo_sharing(job: Job) -> Job:
    """Undo a detector's sharing of each count among its pixels, and measure the noise anew."""
    scan = job.recorded
    sharing = estimate_sharing(centred(scan, take_sample(scan)), noise_of(scan))
    if sharing is None or scan.saturation is not None:
        return job
    shared = 1 - (1 - 2 * sharing.down) * (1 - 2 * sharing.across)
    if shared:
        sentence = f"Undid the detector's sharing of {shared:.0%} of each count with other pixels."
    else:
        sentence = "Cleared the read noise from pixels that nothing reached."
    finding = correction("shared_counts", sentence, shared=shared)
    return measure(job.noting(finding, sharing=sharing))
