"""Stray hits, such as cosmic rays: pixels that are far too bright in a single frame."""

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...engines import Workload
from ...estimators.trials import SIGNIFICANT
from ...report import correction
from ...scan import Scan, access
from ...scan.noise import estimate_noise, noise_of
from ...scan.sample import Sample, centred, take_sample
from ...scan.statistics import lit_frames
from ..job import Job

USUAL = 0.9  # the quantile of a pixel's counts over the scan that is surely the sample's
STRAY = 10.0  # times that, and times its neighbours; a speckle is so bright once in 10^10 times
LEAST_FRAMES = 16  # fewer do not show what is usual
MOST_PER_FRAME = 64  # a frame with more is faulty as a whole, or shows a crystal's spots
FAINT = 1e-4  # of a frame's counts; a hit with less does no harm
AROUND = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column])
TRACK = 2  # neighbours that the same particle may have hit


def _photon(scan: Scan, sample: Sample, usual: HostArray) -> float:
    """The least count that means anything. On a camera, hits would pass for enormous photons.

    So the noise is measured again without all that might be a hit. That includes the dark field's
    own rare photons, so it is believed only if there is a bright field to go by.
    """
    noise = noise_of(scan)
    if noise.resolution <= noise.step:
        return noise.resolution
    is_kept = sample.valid & (sample.counts <= STRAY * usual)
    calm = Sample(sample.indices, np.where(is_kept, sample.counts, 0), is_kept)
    photon = estimate_noise(centred(scan, calm)).resolution
    has_bright_field = 0 < SIGNIFICANT * photon < usual.max()
    return min(photon, noise.resolution) if has_bright_field else noise.resolution


def _ceiling(scan: Scan) -> HostArray:
    """For each pixel, a count that the sample's own light does not reach."""
    sample = take_sample(scan)
    is_lit = lit_frames(np.maximum(sample.counts, 0).sum(axis=(1, 2)))
    counts = sample.counts[is_lit] if is_lit.any() else sample.counts
    rank = int(USUAL * (len(counts) - 1))
    usual = np.partition(counts, rank, axis=0)[rank]
    nearby = ndimage.maximum_filter(usual, 3, mode="wrap")
    least = max(SIGNIFICANT * _photon(scan, sample, nearby), FAINT * usual.sum() / STRAY)
    return STRAY * (nearby + least)


def _hits_in(counts: HostArray, is_high: HostArray) -> HostArray:
    """Rows of a frame and a flat pixel, for the high pixels that stand alone in their frame."""
    is_high = is_high & (is_high.sum(axis=(1, 2), keepdims=True) <= MOST_PER_FRAME)
    frames, rows, columns = np.nonzero(is_high)
    height, width = counts.shape[1:]
    around = counts[
        frames[:, None],
        (rows[:, None] + AROUND[:, 0]) % height,
        (columns[:, None] + AROUND[:, 1]) % width,
    ]
    stands_alone = counts[frames, rows, columns] > STRAY * np.sort(around)[:, -1 - TRACK]
    return np.c_[frames, rows * width + columns][stands_alone]


def _find(work: Workload) -> HostArray:
    ceiling = work.once(lambda: _ceiling(work.scan))
    table, first = np.full((len(work.own), MOST_PER_FRAME), -1, np.int32), 0
    for piece, valid in access.read(work.own, np.arange(len(work.own))):
        counts = to_host(piece)
        is_high = counts > ceiling
        if is_high.any():
            counts = counts if valid is None else np.where(to_host(valid), counts, 0)
            frames, pixels = _hits_in(counts, counts > ceiling).T
            ranks = np.arange(len(frames)) - np.searchsorted(frames, frames)
            table[first + frames, ranks] = pixels
        first += len(counts)
    table = work.all_frames(table)
    return np.c_[np.nonzero(table >= 0)[0], table[table >= 0]]


def mask_hits(job: Job) -> Job:
    """Mask each pixel that is far brighter than it is in other frames, and than its neighbours."""
    if len(job.loaded) < LEAST_FRAMES or access.treatments(job.loaded):
        return job
    hits = _find(job.shared(job.recorded))
    if not len(hits):
        return job
    n_frames = len(np.unique(hits[:, 0]))
    sentence = f"Masked {len(hits)} stray hit(s) in {n_frames} frame(s)."
    return job.noting(correction("stray_hits", sentence, count=len(hits)), hits=hits)
