"""What looks wrong in a scan."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..arrays import HostArray, on_their_device
from ..engines import open_workload
from ..scan import Scan, access
from ..scan.statistics import Statistics, without_spikes
from ..solvers.beam import nearby

BLANK = 1e-3  # of the median frame's counts; a frame with the inverse of it is absurd
MOST_ABSURD = 0.2  # of the frames; if more are so bright, it is the others that are blank
FADING = 0.6  # of the counts further off, for the frames at the edge of a shadow
LEAST_SHADOW = 3  # frames
FEW_VALID = 0.3  # of the pixels; fewer suggest an inverted mask
OFF_CENTRE = 0.05  # of the frame's size, for the beam; a fit corrects less by itself


class Diagnosis(NamedTuple):
    """The result of `diagnose`. ``scan[diagnosis.good]`` drops the bad frames."""

    good: HostArray
    """Indices of the frames that look usable."""
    blank: HostArray
    """Indices of the frames with under a thousandth of the usual counts, and in no shadow."""
    absurd: HostArray
    """Indices of the frames with over a thousand times the median counts."""
    findings: list[str]
    """A sentence for each thing that looks wrong."""


def listed(indices: HostArray) -> str:
    return ", ".join(map(str, indices[:8])) + (", ..." if len(indices) > 8 else "")


def _beam_offset(scan: Scan, mean_frame: HostArray) -> HostArray:
    frame = mean_frame if access.is_centered(scan) else np.fft.fftshift(mean_frame)
    frame = without_spikes(frame) + 1e-6 * frame
    profiles = frame.sum(axis=1), frame.sum(axis=0)
    return np.array([np.average(np.arange(len(p)), weights=p) - len(p) // 2 for p in profiles])


def _in_shadow(is_dark: HostArray, totals: HostArray, positions: HostArray) -> HostArray:
    """Which dark frames lie in a shadow that the light fades into, as that of a holder does.

    When the beam fails, the frames next to the dark ones are as bright as those further off.
    """
    count = len(totals)
    neighbours = nearby(np.arange(count), positions, np.ones(count, bool))
    pairs = np.repeat(np.arange(count), neighbours.shape[1]), neighbours.ravel()
    adjacency = sparse.csr_array((np.ones(neighbours.size), pairs), (count, count))
    adjacency = adjacency + adjacency.T
    dark = np.flatnonzero(is_dark)
    labels = csgraph.connected_components(adjacency[dark][:, dark])[1]
    is_shadow = np.zeros(count, bool)
    for label in np.flatnonzero(np.bincount(labels) >= LEAST_SHADOW):
        region = np.isin(np.arange(count), dark[labels == label])
        border = (adjacency @ region > 0) & ~is_dark
        beyond = (adjacency @ border > 0) & ~is_dark & ~border
        if border.any():
            brighter = np.log(totals[beyond]).mean() if beyond.any() else np.log(totals.max())
            is_shadow[region] = np.log(totals[border]).mean() < brighter + np.log(FADING)
    return is_shadow


def blank_and_absurd(totals: HostArray, positions: HostArray) -> tuple[HostArray, HostArray]:
    """Which frames have far too few and far too many counts for the sample to be the cause."""
    if not totals.any():
        return np.ones(len(totals), bool), np.zeros(len(totals), bool)
    median = np.median(totals[totals > 0])
    is_absurd = totals > median / BLANK
    # A window in something opaque has frames of every brightness at its edge.
    n_between = np.sum(~is_absurd & (totals > median / BLANK**0.5))
    fades_out = n_between >= max(is_absurd.sum() / 4, LEAST_SHADOW)
    if is_absurd.any() and (fades_out or is_absurd.mean() > MOST_ABSURD):
        median, is_absurd = np.median(totals[is_absurd]), np.zeros(len(totals), bool)
    is_dark = totals < BLANK * median
    is_blank = is_dark & ~_in_shadow(is_dark, totals, positions) if is_dark.any() else is_dark
    return is_blank, is_absurd


def about_frames(blank: HostArray, absurd: HostArray) -> Iterator[str]:
    if blank.all():
        yield "Every frame is blank."
        return
    for bad, fault in ((blank, "are blank"), (absurd, "have absurd counts")):
        if bad.any():
            yield f"{bad.sum()} frame(s) {fault}: {listed(np.flatnonzero(bad))}."


def about_the_scan(scan: Scan, statistics: Statistics) -> Iterator[str]:
    """What looks wrong, and is for the user to put right."""
    if (share := statistics.n_valid.mean() / len(scan)) < FEW_VALID:
        valid = f"Only {100 * share:.2g} % of the pixels are valid."
        yield f"{valid} If the mask marks the bad ones, invert it."
    if not statistics.totals.any():
        return
    has_absurd_frames = blank_and_absurd(statistics.totals, scan.positions)[1].any()
    if not (access.is_near_field(scan) or has_absurd_frames):
        offset = _beam_offset(scan, statistics.mean_frame)
        if (np.abs(offset) > np.maximum(OFF_CENTRE * np.array(scan.frame_shape), 1)).any():
            yield (
                f"The beam is {offset[0]:+.1f} rows and {offset[1]:+.1f} columns off centre, which "
                "puts a phase ramp on the image. Load with center='auto'."
            )
    if len(scan) > 1 and not np.ptp(scan.positions, axis=0).any():
        yield "All positions are the same. Check that the motors were recorded."
    elif np.prod(scan.object_shape) > np.prod(scan.shape):
        yield "The windows do not cover the object. Check the positions' unit and the geometry."


@on_their_device
def diagnose(scan: Scan, *, comm: Any = None) -> Diagnosis:
    """Look for bad frames, an inverted mask, a miscentred beam and implausible positions.

    Parameters
    ----------
    scan : Scan
    comm : mpi4py communicator, optional
        Each of its ranks then reads only its share of the frames.

    Returns
    -------
    Diagnosis
        A named tuple of `good`, `blank` and `absurd` frame indices, and `findings`.
    """
    statistics = open_workload(scan, comm).statistics
    blank, absurd = blank_and_absurd(statistics.totals, scan.positions)
    findings = [*about_frames(blank, absurd), *about_the_scan(scan, statistics)]
    good = np.flatnonzero(~(blank | absurd))
    return Diagnosis(good, np.flatnonzero(blank), np.flatnonzero(absurd), findings)
