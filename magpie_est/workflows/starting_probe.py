"""Faults of a stored probe that a fit would not recover from."""

import numpy as np

from ..arrays import HostArray
from ..physics.probe_refinement import orthogonalize, with_modes
from ..physics.projection import intensity

OFF_CENTRE = 1 / 12  # of the frame's size
COPY = 1e-4  # of the power: a mode with less of its own is a copy of the others


def centred(probe: HostArray) -> tuple[HostArray, list[str]]:
    """A far-field probe in the middle of its window, where its tails do not wrap around."""
    light, offsets = intensity(probe.reshape(-1, *probe.shape[-2:])), []
    for profile in (light.sum(axis=1), light.sum(axis=0)):
        n = len(profile)
        lean = profile @ np.exp(2j * np.pi * (np.arange(n) - n // 2) / n) / profile.sum()
        offsets.append(round(n * np.angle(lean) / (2 * np.pi)) if abs(lean) > 0.3 else 0)
    if (np.abs(offsets) <= OFF_CENTRE * np.array(light.shape)).all():
        return probe, []
    sentence = f"Centred the probe, which was {offsets[0]:+d} rows and {offsets[1]:+d} columns off."
    return np.roll(probe, np.negative(offsets), axis=(-2, -1)), [sentence]


def separated(probe: HostArray) -> tuple[HostArray, list[str]]:
    """Modes that differ. Copies get the same updates, and so stay copies."""
    if probe.ndim == 2 or len(probe) == 1:
        return probe, []
    modes = orthogonalize(probe)
    power = np.sum(np.abs(modes) ** 2, axis=(1, 2))
    distinct = int(np.sum(power > COPY * power.sum()))
    if distinct == len(probe):
        return probe, []
    sentence = f"Separated the probe's {len(probe)} modes, of which only {distinct} differed."
    return with_modes(modes[:distinct], len(probe)).astype(probe.dtype), [sentence]
