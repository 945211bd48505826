"""Faults of a stored probe that a fit would not recover from."""

import numpy as np

from ...arrays import HostArray
from ...physics.probe_refinement import orthogonalize, with_modes
from ...physics.projection import intensity
from ...physics.source import mode_shares
from ...report import correction
from ..job import Job

OFF_CENTRE = 0.1  # of the window's size; a fit corrects less by itself
COMPACT = 1 / 3  # the length of the light's circular mean; a beam with less has no clear place
COPY = 1e-4  # of the power; a mode with less of its own is a copy of the others


def _offset(profile: HostArray) -> int:
    """The pixels from the middle to the light's circular mean, which allows for wrapped tails."""
    size = len(profile)
    angles = 2 * np.pi * (np.arange(size) - size // 2) / size
    mean = np.average(np.exp(1j * angles), weights=profile)
    return round(size * np.angle(mean) / (2 * np.pi)) if abs(mean) > COMPACT else 0


def centre(job: Job) -> Job:
    """Move a far-field probe to the middle of its window, where its tails do not wrap around."""
    probe = job.record.probe
    assert probe is not None
    light = intensity(probe.reshape(-1, *probe.shape[-2:]))
    rows, columns = _offset(light.sum(axis=1)), _offset(light.sum(axis=0))
    if job.is_near_field or (np.abs([rows, columns]) <= OFF_CENTRE * np.array(light.shape)).all():
        return job
    sentence = f"Centred the probe, which was {rows:+d} rows and {columns:+d} columns off."
    finding = correction("centred_probe", sentence, offsets=[rows, columns])
    return job.noting(finding, probe=np.roll(probe, (-rows, -columns), axis=(-2, -1)))


def separate_modes(job: Job) -> Job:
    """Make the probe's modes differ. Copies get the same updates, and so would stay copies."""
    probe = job.record.probe
    assert probe is not None
    if probe.ndim == 2:
        return job
    n_distinct = int(np.sum(mode_shares(probe) > COPY))
    if n_distinct == len(probe):
        return job
    sentence = f"Separated the probe's {len(probe)} modes, of which only {n_distinct} differed."
    modes = with_modes(orthogonalize(probe)[:n_distinct], len(probe))
    finding = correction("separated_modes", sentence, distinct=n_distinct)
    return job.noting(finding, probe=modes.astype(probe.dtype))
