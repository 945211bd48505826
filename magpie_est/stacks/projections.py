"""Tomographic projections of the phase: levelled on the air at both sides, and aligned.

The alignment needs no reconstruction. In parallel projections of a sample that stays within the
field, each row has the same sum at every angle, and the centre of mass follows a sinusoid.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from ..image.calibrated import on_zero_turns
from ..image.reference import level_of
from ..physics.unwrapping import unwrapped
from .grids import register, resampled, shape_at, shared_span
from .members import Member

SURE_AIR = 0.05  # of the width, at each side, which is taken for air at first
LEAST_AIR = 3  # columns at each side
ABOVE_NOISE = 2.0  # times the air's rms phase, from which on a column holds some of the sample
FAINTEST = 0.005  # of the strongest column's rms phase; a fainter column is air
GUARD = 2  # columns next to the sample that are not taken for air
RIM = 2  # rows at the top and the bottom, whose smoothed slope lacks its neighbours
ROUGH_AIR = 0.1  # radians rms, under a blur of a pixel, that make a projection doubtful
MASS_TOLERANCE = 0.05  # relative
SHORT_ARC = 0.05  # the least singular value of the sinusoid's terms, over the largest


class Projection(NamedTuple):
    phase: HostArray  # on the stack's pixel size
    sample: slice  # the columns between the air at both sides
    has_air: bool


def _sides(shape: tuple[int, ...], sample: slice) -> HostArray:
    air = np.ones(shape, bool)
    air[:, sample] = False
    return air


def _sample_columns(wave: HostArray, at_most: slice) -> slice:
    """The columns from the first to the last that differs from the air outside `at_most`."""
    air = _sides(wave.shape, at_most)
    phase = np.angle(level_of(wave, air).removed_from(wave))
    strength = np.sqrt(np.mean(phase**2, axis=0))
    limit = max(ABOVE_NOISE * np.median(strength[air[0]]), FAINTEST * strength.max())
    columns = np.flatnonzero(strength > limit)
    if not columns.size:
        return at_most
    return slice(max(columns[0] - GUARD, at_most.start), min(columns[-1] + 1 + GUARD, at_most.stop))


def levelled(member: Member, wave: HostArray, step: HostArray) -> Projection:
    """The unwrapped phase, with the air at 0. The member is flagged if that does not succeed."""
    width = wave.shape[1]
    strip = max(round(SURE_AIR * width), LEAST_AIR)
    sample = _sample_columns(wave, slice(strip, width - strip))
    air = _sides(wave.shape, sample)
    whole = unwrapped(level_of(wave, air).removed_from(wave), np.ones(wave.shape, bool))
    phase = on_zero_turns(whole.phase, air).astype(np.float32)
    if not whole.is_safe:
        member.doubt("Its phase could not be unwrapped safely.")
    # Each side counts by itself, however narrow it is.
    smooth = ndimage.gaussian_filter(phase, 1.0)
    sides = smooth[:, : sample.start], smooth[:, sample.stop :]
    roughness = max(np.sqrt(np.mean(side**2)) for side in sides)
    if roughness > ROUGH_AIR:
        member.doubt(f"It lacks level air at a side, where the phase is {roughness:.2f} rad rms.")
    phase = resampled(phase, 0, shape_at(phase, step), step)
    sample = slice(int(sample.start / step[1]), int(np.ceil(sample.stop / step[1])))
    return Projection(phase, sample, roughness <= ROUGH_AIR)


def _align_rows(
    members: list[Member], projections: list[Projection], first: int
) -> tuple[HostArray, int]:
    """The row of each projection at which the stack begins, and the stack's height."""
    sums = [x.phase[:, x.sample].sum(axis=1, dtype=float) for x in projections]
    # An error in the air's level adds a smooth curve to the sums, which their slope hardly shows.
    slopes = [ndimage.gaussian_filter1d(np.gradient(x), 1.0, mode="nearest") for x in sums]
    corners, is_sure = register([x[RIM:-RIM] for x in slopes], first)
    for index in np.flatnonzero(~is_sure):
        members[index].doubt("Its rows are unlike the others', so its height is not aligned.")
    tops, (height,) = shared_span(corners, np.array([x.shape for x in sums]))
    return tops[:, 0], height


def _find_axes(
    members: list[Member], profiles: list[HostArray], samples: list[slice], angles: HostArray
) -> HostArray:
    """The column of the axis in each projection, from its sum over the shared rows."""
    masses = np.array([x[sample].sum() for x, sample in zip(profiles, samples, strict=True)])
    middles = np.array([(len(x) - 1) / 2 for x in profiles])
    centres = middles.copy()
    usual_mass = np.median(masses)
    for index, (profile, sample) in enumerate(zip(profiles, samples, strict=True)):
        change = masses[index] / (usual_mass or 1) - 1
        if abs(change) > MASS_TOLERANCE:
            members[index].doubt(f"Its total phase differs from the others' by {change:+.0%}.")
        if abs(change) < 0.5:  # or else its centre of mass means nothing
            centres[index] = np.arange(len(profile))[sample] @ profile[sample] / masses[index]
    # Any sinusoid would do, since it only moves the whole volume. This one moves the images least.
    radians = np.radians(angles)
    terms = np.c_[np.cos(radians), np.sin(radians), np.ones(len(angles))]
    sizes = np.linalg.lstsq(terms, centres - middles, rcond=SHORT_ARC)[0]
    return centres - terms[:, :2] @ sizes[:2]


def _half_width(projections: list[Projection], axes: HostArray) -> int:
    """The columns at each side of the axis that all have, or more if the sample needs them."""
    pairs = list(zip(projections, axes, strict=True))
    shared = min(min(axis, x.phase.shape[1] - 1 - axis) for x, axis in pairs)
    needed = [max(axis - x.sample.start, x.sample.stop - axis) for x, axis in pairs if x.has_air]
    return max(int(shared), int(np.ceil(max(needed, default=1))))


def aligned(
    members: list[Member], projections: list[Projection], angles: HostArray, first: int
) -> tuple[list[HostArray], HostArray]:
    """The projections on one grid around their axis, and that grid's corner in each of them."""
    tops, height = _align_rows(members, projections, first)
    profiles = [
        resampled(x.phase, (top, 0), (height, x.phase.shape[1])).sum(axis=0, dtype=float)
        for x, top in zip(projections, tops, strict=True)
    ]
    axes = _find_axes(members, profiles, [x.sample for x in projections], angles)
    half = _half_width(projections, axes)
    corners = np.c_[tops, axes - half]
    images = []
    for projection, corner in zip(projections, corners, strict=True):
        image = resampled(projection.phase, corner, (height, 2 * half + 1))
        columns = corner[1] + np.arange(2 * half + 1)
        image[:, (columns < -0.5) | (columns > projection.phase.shape[1] - 0.5)] = 0  # it is air
        images.append(image)
    return images, corners
