"""One pass over the frames: their totals, their mean and their faults."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, HostArray, namespace, to_host
from .checksum import checksum

PIXELS_PER_READ = 2**18  # keeps temporaries in the cache
DC_MARGIN = 0.1
BRIGHTEST = 0.98  # the quantile of the frames' counts that a few absurd frames leave alone
DARK = 0.01  # of those counts, for a frame behind something opaque


@dataclass(frozen=True)
class Statistics:
    """Over valid pixels, with negative counts taken as zero."""

    totals: HostArray  # per frame
    frame_sum: HostArray
    n_valid: HostArray  # per detector pixel
    n_negative: int

    @property
    def mean_frame(self) -> HostArray:
        return self.frame_sum / np.maximum(self.n_valid, 1)

    @property
    def checksums(self) -> list[float]:
        """The checksums of the frames' totals and of their sum, to which every count adds."""
        return checksum(self.totals) + checksum(self.frame_sum)


def lit_frames(totals: HostArray) -> HostArray:
    """Whether each frame has light. Of a sample in an opaque holder, most may have next to none."""
    return totals > DARK * np.quantile(totals, BRIGHTEST, method="lower")


def typical_counts(totals: HostArray) -> float:
    """The median counts of the frames that have light."""
    is_lit = lit_frames(totals)
    return float(np.median(totals[is_lit])) if is_lit.any() else 1.0


def summarise(pieces: Iterable[tuple[Array, Array | None]]) -> Statistics:
    """Gather statistics from (counts, valid) pieces, refusing non-finite valid pixels."""
    totals, frame_sum, n_valid, n_negative = [], 0.0, 0, 0
    for counts, valid in pieces:
        xp = namespace(counts)
        if valid is None:
            n_valid = n_valid + counts.shape[0]
        else:
            counts = xp.where(valid, counts, 0.0)
            n_valid = n_valid + xp.count_nonzero(xp.broadcast_to(valid, counts.shape), axis=0)
        n_negative = n_negative + xp.count_nonzero(counts < 0)
        with np.errstate(invalid="ignore", over="ignore"):
            counts = 0.5 * (counts + xp.abs(counts))  # unlike a clip, keeps -inf visible
            totals.append(xp.sum(counts, axis=(1, 2)))
            frame_sum = frame_sum + xp.sum(counts, axis=0)
    all_totals = to_host(xp.concat(totals)).astype(np.float64)
    if (bad := np.flatnonzero(~np.isfinite(all_totals))).size:
        raise ValueError(
            f"frames has NaN or infinite values in valid pixels of {bad.size} frame(s), first in "
            f"frame {bad[0]}. Mask them with Scan(..., valid=isfinite(frames))."
        )
    total = to_host(frame_sum).astype(np.float64)
    return Statistics(
        all_totals, total, np.broadcast_to(to_host(n_valid), total.shape), int(n_negative)
    )


def _leanings(frame: HostArray) -> list[float]:
    """The circular mean of the light along each axis: 1 at the corner and -1 in the middle."""
    return [
        profile @ np.cos(2 * np.pi * np.fft.fftfreq(len(profile))) / profile.sum()
        for profile in (frame.sum(axis=1), frame.sum(axis=0))
        if len(profile) > 1 and profile.sum() > 0
    ]


def without_spikes(frame: HostArray) -> HostArray:
    """The beam in a mean frame, without hot pixels and a flat background."""
    from scipy.ndimage import median_filter

    smooth = median_filter(frame, 3, mode="wrap")
    return np.maximum(smooth - np.percentile(smooth, 10), 0)


def locate_dc(mean_frame: HostArray) -> str:
    """Where the undiffracted beam is."""
    # The filter takes a beam that is one pixel wide for a hot pixel.
    for leanings in map(_leanings, (without_spikes(mean_frame), mean_frame)):
        if leanings and min(leanings) > DC_MARGIN:
            return "corner"
        if leanings and max(leanings) < -DC_MARGIN:
            return "center"
    raise ValueError(
        "dc='auto' cannot tell from the mean frame where the undiffracted beam is. Pass "
        "dc='corner' (as fft2 leaves it) or dc='center' (as a detector records it) to Scan "
        "or load_scan."
    )
