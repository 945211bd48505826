"""Faults of the detector, found in a sample of the frames before any fit."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from ..scan import Scan, access
from ..scan.noise import Sample, quantum, take_sample
from .maps import opposite

SAMPLE_PIXELS = 2**21
MIN_FRAMES = 8
SURE_COUNTS = 25  # a pixel that should have seen this many and saw none is dead
RING = np.ones((3, 3), bool) ^ np.pad([[True]], 1)


class DetectorFaults(NamedTuple):
    """Masks, laid out like the frames."""

    stuck: HostArray
    dead: HostArray
    hot: HostArray
    saturation: float | None

    @property
    def bad(self) -> HostArray:
        return self.stuck | self.dead | self.hot


def _stuck(counts: HostArray, valid: HostArray, unit: float) -> HostArray:
    """Pixels that always read the same, where shot noise would not allow it."""
    low = np.where(valid, counts, np.inf).min(axis=0)
    constant = (low == np.where(valid, counts, -np.inf).max(axis=0)) & (low != 0)
    constant &= valid.sum(axis=0) >= MIN_FRAMES
    if constant.sum() > 0.5 * (low != 0).sum():  # a simulation of an empty beam
        return constant & (low < 0)
    return constant & ((low < 0) | (low > SURE_COUNTS * unit / valid.sum(axis=0).clip(1)))


def _dead_lines(sums: HostArray, usable: HostArray) -> HostArray:
    """Rows without a count, next to rows with many."""
    totals, is_seen = sums.sum(axis=1), usable.any(axis=1)
    runs, count = ndimage.label(totals == 0)
    dead = np.zeros(len(totals), bool)
    for run in range(1, count + 1):
        beside = ndimage.binary_dilation(runs == run) & (runs != run)
        dead[runs == run] = beside.any() and totals[beside].min() > 2 * SURE_COUNTS
    return (dead & is_seen)[:, None] & usable


def _dead(sums: HostArray, usable: HostArray) -> HostArray:
    """Gaps and shadows. Darkness that the light fades into is real. `sums` are in photons."""
    dead = _dead_lines(sums, usable) | _dead_lines(sums.T, usable.T).T
    empty = (sums == 0) & usable & ~dead
    regions, count = ndimage.label(empty)
    if count:
        rims = ndimage.grey_dilation(regions, size=3) * (sums > 0)
        brightness = np.nan_to_num(ndimage.median(sums, rims, np.arange(1, count + 1)))
        is_rimmed = np.isin(np.arange(1, count + 1), rims)
        # An aperture's own edge is sharp too, but what lies beyond it is most of the frame.
        is_small = np.bincount(regions.ravel())[1:] < 0.3 * sums.size
        dead |= np.r_[False, is_rimmed & is_small & (brightness > SURE_COUNTS)][regions]
    dead |= empty & (ndimage.percentile_filter(sums, 55, size=5) > 2 * SURE_COUNTS)
    return dead & (dead.mean() < 0.4)  # or else it is the darkness between a crystal's spots


def _hot(counts: HostArray, seen: HostArray, usable: HostArray, unit: float) -> HostArray:
    """Pixels far above their neighbours. A real spot is no sharper than the direct beam."""
    if not usable.any():
        return usable
    nearest = tuple(ndimage.distance_transform_edt(~usable, return_indices=True)[1])
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(counts, 0, -1)))
    # The lower quartile ignores frames that are faulty as a whole, and spots that come and go.
    low, level, high = (ordered[..., len(counts) * i // 4][nearest] for i in (1, 2, 3))
    around = ndimage.rank_filter(level, -3, footprint=RING, mode="mirror")
    floor = max(unit, 1e-3 * float(np.percentile(level, 99)), 1e-30)
    sharpness = low / (around + 3 * floor + 3 * np.sqrt(around * floor / np.maximum(seen, 1)))
    middle = np.zeros(level.shape, bool)
    middle[tuple(slice(max(n // 2 - 2, 0), n // 2 + 3) for n in level.shape)] = True
    broad = ndimage.median_filter(level, 5, mode="mirror")
    bright = sharpness[broad >= np.percentile(broad, 85)]
    typical, usual = np.maximum(np.percentile(bright, [50, 95]), 1.0)  # speckle is sharp too
    # Whatever the sample scatters changes as the scan goes on. A hot pixel has shot noise alone.
    spread = (high - low) / 1.35
    beside = ndimage.rank_filter(spread, -4, footprint=RING, mode="mirror")
    is_steady = spread < 1.5 * np.hypot(beside, np.sqrt(level * unit))
    steady = is_steady & (sharpness > 1.7 * usual + 5 * (usual - typical)) & ~middle
    spike = sharpness > 10 * max(2 * usual - typical, float(sharpness[middle].max()))
    # A crystal's spots come in opposite pairs.
    is_paired = opposite(steady | spike) & (sharpness[middle].max() > 1.7)
    # So do the side lobes of an aperture, which are steady but no spikes.
    places = np.arange(level.size).reshape(level.shape)
    is_lobe = (opposite(level) > 0.6 * level) & (opposite(places) != places)
    return ((steady & ~is_lobe) | spike) & ~is_paired & usable


def _saturation(values: HostArray, unit: float) -> float | None:
    """The top value, if far more pixels have it than the values just below."""
    if not values.size or (top := float(values.max())) < 12 * unit:
        return None
    at_top, below = np.sum(values == top), np.sum((values < top) & (values >= 0.8 * top))
    levels = max(0.2 * top / unit, 1) if unit else np.inf
    return top if at_top >= 8 and at_top > max(5 * below / levels, 0.02 * below) else None


def _centred(scan: Scan, sample: Sample) -> Sample:
    if scan.dc == "center" or access.is_near_field(scan):
        return sample
    return Sample(sample.indices, *(np.fft.fftshift(x, axes=(1, 2)) for x in sample[1:]))


def find_detector_faults(scan: Scan) -> DetectorFaults:
    sample = take_sample(scan, SAMPLE_PIXELS)
    _, counts, valid = centred = _centred(scan, sample)
    stuck = dead = hot = np.zeros(scan.frame_shape, bool)
    if len(counts) < MIN_FRAMES or min(scan.frame_shape) < 8:
        return DetectorFaults(stuck, dead, hot, None)
    unit, seen = quantum(counts), valid.sum(axis=0)
    stuck = _stuck(counts, valid, unit)
    usable = (seen > 0) & ~stuck
    if usable.any():
        counts = np.where(usable, np.maximum(counts, 0), 0)
        # Frames that are not counts are taken for a million photons each.
        photon = max(unit, 1e-6 * float(np.median(counts.sum(axis=(1, 2)))), 1e-30)
        dead = _dead(counts.sum(axis=0, dtype=float) / photon, usable)
        hot = _hot(counts, seen, usable & ~dead, unit)
    saturation = _saturation(counts[:, usable & ~hot], unit)
    if saturation is not None:  # pixels that are always saturated are bounds, and not stuck
        stuck = stuck & (centred.counts.max(axis=0) != saturation)
    stuck, dead, hot = (x if centred is sample else np.fft.ifftshift(x) for x in (stuck, dead, hot))
    return DetectorFaults(stuck, dead, hot, saturation)
