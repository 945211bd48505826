"""Faulty pixels, and a count at which the detector clips."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import HostArray
from ...estimators.trials import SIGNIFICANT
from ...report import correction
from ...scan import Scan, access
from ...scan.maps import opposite
from ...scan.noise import Noise, noise_of
from ...scan.sample import centred, take_sample
from ...scan.statistics import lit_frames
from .. import limits
from ..job import Job

SURE = 25.0  # photons; a pixel that should have seen so many and saw none is dead
HOT = 3.0  # times its neighbours; frames that are sampled finely enough have no sharper peak
FAINT = 1e-3  # of the beam's peak; a pixel that is fainter does no harm even if it is hot
SHARPEST_SPECKLE = 0.95  # the quantile of the bright field's sharpness that is surely the beam's
BRIGHTEST_SPECKLE = 25.0  # times the median around it, which a speckle reaches once in 10^7 times
WIDE_SPECKLE = 0.3  # the correlation of adjacent pixels; less may come of a changing sample
PLATEAU = 10.0  # times the dark field, for a bright field
DARK_FIELD = 0.3  # of the pixels; a dark area that is larger is the beam's own
PILED_UP = 5.0  # times the pixels at each level below it, for a top level that clips
LEAST_READINGS = 8  # frames, and pixels along a side; fewer cannot show a fault
SAMPLE_PIXELS = 2**21  # in the frames that are looked at
RING = np.ones((3, 3), bool) ^ np.pad([[True]], 1)


class DetectorFaults(NamedTuple):
    """Masks, laid out like the frames."""

    hot: HostArray
    dead: HostArray
    stuck: HostArray
    saturation: float | None

    @property
    def bad(self) -> HostArray:
        return self.stuck | self.dead | self.hot


def _stuck(counts: HostArray, valid: HostArray, noise: Noise) -> HostArray:
    """Pixels that always read the same, where noise would not allow it."""
    low, seen = np.where(valid, counts, np.inf).min(axis=0), valid.sum(axis=0)
    constant = (low == np.where(valid, counts, -np.inf).max(axis=0)) & (low != 0)
    constant &= seen >= LEAST_READINGS
    if constant.sum() > 0.5 * (low != 0).sum():  # a simulation of an empty beam
        return constant & (low < 0)
    varies = noise.variance(np.abs(np.where(constant, low, 0))) * seen
    return constant & ((low < 0) | (varies > SURE * noise.resolution**2))


def _continued(nearest: HostArray, further: HostArray) -> HostArray:
    """The light one step on, if it goes on falling as it does from `further` to `nearest`."""
    return nearest * nearest / np.maximum(np.maximum(further, nearest), 1e-30)


def _dead_lines(sums: HostArray, usable: HostArray) -> HostArray:
    """Rows without a count, next to rows with many, unless the light fades into them."""
    totals, is_seen = sums.sum(axis=1), usable.any(axis=1)
    runs, count = ndimage.label(totals == 0)
    dead = np.zeros(len(totals), bool)
    for run in range(1, count + 1):
        first, last = np.flatnonzero(runs == run)[[0, -1]]
        sides = [side[:2] for side in (totals[:first][::-1], totals[last + 1 :]) if len(side)]
        is_flanked = all(side[0] > 2 * SURE for side in sides)
        is_sudden = any(_continued(side[0], side[-1]) > 2 * SURE for side in sides)
        dead[first : last + 1] = is_flanked and is_sudden
    return (dead & is_seen)[:, None] & usable


def _light_around(sums: HostArray, regions: HostArray, labels: HostArray) -> HostArray:
    """For each dark region, the light that a pixel at its edge would have if it were sound."""
    is_lit = sums > 0
    rims = ndimage.grey_dilation(regions, size=3) * is_lit
    outer_rims = ndimage.grey_dilation(rims, size=3) * (is_lit & (rims == 0))
    nearest, further = (
        np.where(np.isin(labels, ring), ndimage.median(sums, ring, labels), 0)
        for ring in (rims, outer_rims)
    )
    return _continued(nearest, further)


def _dead(sums: HostArray, usable: HostArray) -> HostArray:
    """Gaps and shadows. Darkness that the light fades into is real. `sums` are in photons."""
    dead = _dead_lines(sums, usable) | _dead_lines(sums.T, usable.T).T
    empty = (sums == 0) & usable & ~dead
    regions, count = ndimage.label(empty)
    if count:
        is_rimmed = _light_around(sums, regions, np.arange(1, count + 1)) > SURE
        # An aperture's own edge is sharp too, but what lies beyond it is most of the frame.
        is_small = np.bincount(regions.ravel())[1:] < DARK_FIELD * sums.size
        dead |= np.r_[False, is_rimmed & is_small][regions]
    brightest_near, brightest_further = (ndimage.maximum_filter(sums, size) for size in (3, 5))
    is_sudden = _continued(brightest_near, brightest_further) > SURE
    dead |= empty & is_sudden & (ndimage.median_filter(sums, size=5) > 2 * SURE)
    return dead & (dead.mean() < DARK_FIELD)  # or it is the dark between a crystal's spots


def _is_flat_in_the_middle(broad: HostArray) -> bool:
    """Whether the middle of a smoothed frame is a bright plateau, as a focused beam's disc is."""
    middle = broad[tuple(slice(max(n // 2 - 2, 0), n // 2 + 3) for n in broad.shape)]
    return bool(middle.min() > max(middle.max() / 2, PLATEAU * np.quantile(broad, 0.1)))


def _likeness_of_neighbours(counts: HostArray, is_sound: HostArray) -> float:
    """The correlation of adjacent pixels' changes from frame to frame, along the lesser axis.

    It is near 1 under a narrow beam, whose speckles are wide, and near 0 if the beam fills its
    window.
    """
    counts = counts * is_sound
    totals = counts.sum(axis=(1, 2))
    is_lit = lit_frames(totals)
    if not is_lit.any():
        return 0.0
    shapes = counts[is_lit] / totals[is_lit, None, None]
    changes = shapes - shapes.mean(axis=0)
    power = float(np.sum(changes**2)) or 1.0
    return min(float(np.sum(changes * np.roll(changes, 1, axis))) for axis in (1, 2)) / power


def _hot(counts: HostArray, usable: HostArray, noise: Noise, *, near_field: bool) -> HostArray:
    """Pixels far above their neighbours, in a beam whose own features are not so sharp."""
    nearest = tuple(ndimage.distance_transform_edt(~usable, return_indices=True)[1])
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(counts, 0, -1)))
    # The lower quartile ignores frames that are faulty as a whole, and spots that come and go.
    low, level = (ordered[..., len(counts) * i // 4][nearest] for i in (1, 2))
    around = ndimage.rank_filter(level, -3, footprint=RING, mode="mirror")
    broad = ndimage.median_filter(level, 5, mode="mirror")
    faint = max(noise.resolution, FAINT * broad.max(), 1e-30)
    sharpness = low / (around + SIGNIFICANT * faint)
    # Speckle is sharp too, and the odds of a sharper speckle fall only as a power.
    bright = sharpness[broad >= limits.BRIGHT * broad.max()]
    # The lower rank keeps a hot pixel from setting its own standard, in a beam of few pixels.
    usual = max(np.quantile(bright, SHARPEST_SPECKLE, method="lower"), 1)
    is_hot = (sharpness > HOT * usual**3) & usable
    if near_field:  # a diffuser's speckle stands still there, and may be one pixel wide
        return is_hot & (low > BRIGHTEST_SPECKLE * ndimage.uniform_filter(broad, 9))
    if not is_hot.any() or _is_flat_in_the_middle(broad):
        return is_hot
    # The direct beam is near the middle. If it is sharp, so are a crystal's spots, in pairs.
    middle = tuple(slice(n // 2 - 2, n // 2 + 3) for n in level.shape)
    is_paired = ndimage.maximum_filter(opposite(sharpness), 3) > 0.5 * sharpness
    is_paired &= sharpness[middle].max() > HOT / 2
    # The direct beam is no narrower than a speckle. Only a weak leak past a zone plate's stop is.
    likeness = _likeness_of_neighbours(counts, usable & ~is_hot)
    may_be_beam = (likeness < WIDE_SPECKLE) | (sharpness * likeness**2 < HOT)
    is_paired[middle] = (may_be_beam | (low < HOT * broad.max()))[middle]
    return is_hot & ~is_paired


def _saturation(values: HostArray, noise: Noise) -> float | None:
    """The top value, if far more pixels have it than any value within the noise below it."""
    top = float(values.max(initial=0))
    if not top or 2 * top < SURE * noise.resolution:
        return None
    reach = 2 * max(float(noise.variance(np.array(top))) ** 0.5, noise.step)
    below = values[(values < top) & (values >= top - reach)]
    usual = max(len(below) / max(len(np.unique(below)), 1), 2)
    return top if np.sum(values == top) > PILED_UP * usual else None


def find_detector_faults(scan: Scan) -> DetectorFaults:
    stored, noise = take_sample(scan, SAMPLE_PIXELS), noise_of(scan)
    sample = centred(scan, stored)
    raw, valid = sample.counts, sample.valid
    stuck = dead = hot = np.zeros(scan.frame_shape, bool)
    if min(raw.shape) < LEAST_READINGS:
        return DetectorFaults(hot, dead, stuck, None)
    stuck = _stuck(raw, valid, noise)
    usable = valid.any(axis=0) & ~stuck
    counts = np.where(usable, np.maximum(raw, 0), 0)
    if usable.any():
        # Frames that are free of noise are taken for a million photons each.
        photon = max(noise.resolution, 1e-6 * float(np.median(counts.sum(axis=(1, 2)))), 1e-30)
        dead = _dead(counts.sum(axis=0, dtype=float) / photon, usable)
        hot = _hot(counts, usable & ~dead, noise, near_field=access.is_near_field(scan))
    saturation = _saturation(counts[:, usable & ~hot], noise)
    if saturation is not None:
        stuck = stuck & (raw.max(axis=0) != saturation)  # always clipped is a bound, and not stuck
    hot, dead, stuck = (x if sample is stored else np.fft.ifftshift(x) for x in (hot, dead, stuck))
    return DetectorFaults(hot, dead, stuck, saturation)


def mask_pixels(job: Job) -> Job:
    """Mask the faulty pixels, and take the clipped ones as lower bounds."""
    faults = find_detector_faults(job.recorded)
    if faults.bad.any():
        counts = {kind: int(getattr(faults, kind).sum()) for kind in ("hot", "dead", "stuck")}
        kinds = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        finding = correction("bad_pixels", f"Masked {kinds} detector pixel(s).", **counts)
        job = job.noting(finding, pixels=tuple(np.flatnonzero(faults.bad).tolist()))
    if faults.saturation is not None and job.loaded.saturation is None:
        sentence = f"Took counts of {faults.saturation:g} for saturated pixels."
        finding = correction("saturation", sentence, count=faults.saturation)
        job = job.noting(finding, saturation=faults.saturation)
    return job
