"""From the trials to the fit of the whole scan."""

import warnings
from dataclasses import replace

import numpy as np

from ...arrays import is_foreign
from ...record import Fit, Record
from ...scan import DataWarning
from .. import limits
from ..diagnosis import about_frames, about_the_scan, blank_and_absurd
from ..job import Job


def _with_refined_probe(job: Job) -> Record:
    """Unless the object starts from the user's own, which goes with the probe as it is."""
    if job.best is None or not isinstance(job.parameters["init"], str | None):
        return job.record
    return replace(job.record, probe=job.trials.probe_of(job.best))


def start_fit(job: Job) -> Record:
    job.record = record = job.once(lambda: _with_refined_probe(job))
    scan, settings = job.scan, dict(record.settings)
    messages = list(about_the_scan(scan, job.statistics))
    if "frames" in record.skip:
        messages += about_frames(*blank_and_absurd(job.statistics.totals))
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=1)
    if is_foreign(scan.probe):  # a device is slow at one small frame after another
        settings["batch_size"] = int(np.clip(len(scan) // 32, *limits.DEVICE_BATCHES))
    return replace(record, settings=settings, fit=Fit.DUE)
