"""Faults of a stored probe that a fit would not recover from."""

import numpy as np

from ...physics.probe_refinement import orthogonalize, with_modes
from ...physics.projection import intensity
from ...record import Record
from ...report import correction
from ...scan import access
from .. import limits
from ..job import Job


def _centred(record: Record) -> Record:
    """A far-field probe in the middle of its window, where its tails do not wrap around."""
    probe = record.probe
    assert probe is not None
    light, offsets = intensity(probe.reshape(-1, *probe.shape[-2:])), []
    for profile in (light.sum(axis=1), light.sum(axis=0)):
        n = len(profile)
        lean = profile @ np.exp(2j * np.pi * (np.arange(n) - n // 2) / n) / profile.sum()
        offsets.append(round(n * np.angle(lean) / (2 * np.pi)) if abs(lean) > 1 / 3 else 0)
    if (np.abs(offsets) <= 2 * limits.OFF_CENTRE * np.array(light.shape)).all():
        return record
    sentence = f"Centred the probe, which was {offsets[0]:+d} rows and {offsets[1]:+d} columns off."
    finding = correction("centred_probe", sentence, offsets=offsets)
    return record.noting(finding, probe=np.roll(probe, np.negative(offsets), axis=(-2, -1)))


def _separated(record: Record) -> Record:
    """Modes that differ. Copies get the same updates, and so stay copies."""
    if (probe := record.probe) is None or probe.ndim == 2:
        return record
    modes = orthogonalize(probe)
    power = np.sum(np.abs(modes) ** 2, axis=(1, 2))
    if (distinct := int(np.sum(power > limits.COPY * power.sum()))) == len(probe):
        return record
    sentence = f"Separated the probe's {len(probe)} modes, of which only {distinct} differed."
    probe = with_modes(modes[:distinct], len(probe)).astype(probe.dtype)
    return record.noting(correction("separated_modes", sentence, distinct=distinct), probe=probe)


def mend(job: Job) -> Record:
    if job.record.probe is None or not job.parameters["refine_probe"]:
        return job.record
    record = _separated(job.record)
    return record if access.is_near_field(job.loaded) else _centred(record)
