"""Images of one view of a sample, as at several energies: aligned, and with one reference."""

import warnings

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from ..image.calibrated import Reference, on_zero_turns
from ..image.reference import LEAST_PIXELS, find_empty, is_auto, level_of, named_region
from ..physics.unwrapping import unwrapped
from ..report import ImageWarning
from .grids import register, resampled, shape_at, shared_span
from .members import Member

AGREEMENT = 0.9  # of the images that show an empty region, in which a pixel has to be empty


def _edges(wave: HostArray) -> HostArray:
    """The steepness of the wave's logarithm, which keeps its sign across an absorption edge."""
    smooth = ndimage.gaussian_filter(wave.astype(complex), 1.0, mode="nearest")
    power = np.abs(smooth) ** 2
    gradient = np.array(np.gradient(smooth)) * smooth.conj() / (power + 1e-3 * power.mean())
    return np.linalg.norm(gradient, axis=0)


def aligned(
    members: list[Member], waves: list[HostArray], steps: list[HostArray], first: int
) -> tuple[list[HostArray], HostArray]:
    """The waves on one grid, and that grid's corner in each of them, in the grid's pixels."""
    pairs = list(zip(waves, steps, strict=True))
    edges = [_edges(resampled(wave, 0, shape_at(wave, step), step)) for wave, step in pairs]
    corners, is_sure = register(edges, first)
    for index in np.flatnonzero(~is_sure):
        members[index].doubt("Its features are unlike the others', so it is not aligned.")
    corners, shape = shared_span(corners, np.array([x.shape for x in edges]))
    moved = [
        resampled(x, corner, shape, step) for (x, step), corner in zip(pairs, corners, strict=True)
    ]
    return moved, corners


def shared_reference(waves: list[HostArray], reference: Reference) -> HostArray | None:
    """The region that the user names, or else the one that is empty throughout the series."""
    everywhere = np.ones(waves[0].shape, bool)
    if reference is not None and not is_auto(reference):
        return named_region(reference, everywhere)
    regions = [find_empty(wave, everywhere) for wave in waves]
    found = [region for region in regions if region is not None]
    if found and (shared := np.mean(found, axis=0) >= AGREEMENT).sum() >= LEAST_PIXELS:
        return shared
    message = (
        "No region is empty throughout the series, so each image's optical density and phase are "
        "relative to its own mean. Name a box or a mask as the reference."
    )
    warnings.warn(message, ImageWarning, stacklevel=4)
    return None


def density_and_phase(
    member: Member, wave: HostArray, region: HostArray | None
) -> tuple[HostArray, HostArray]:
    """The optical density and the unwrapped phase, which are 0 in the region."""
    everywhere = np.ones(wave.shape, bool)
    if member.holds_magnitude:
        member.doubt("It was fitted as a pure phase, so its optical density is 0 throughout.")
    if region is None:
        wave = wave * np.exp(-1j * np.angle(wave.sum())) / np.abs(wave).mean()
    else:
        wave = level_of(wave, region).removed_from(wave)
    whole = unwrapped(wave, everywhere)
    if not whole.is_safe:
        member.doubt("Its phase could not be unwrapped safely.")
    density = -2 * np.log(np.maximum(np.abs(wave), np.finfo(np.float32).tiny))
    return density, on_zero_turns(whole.phase, region)
