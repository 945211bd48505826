"""The bright cross of a detector whose chips' gap was left out of the file."""

from collections.abc import Iterator

import numpy as np

from ...arrays import HostArray
from ...report import correction
from ...scan import access
from ...scan.noise import noise_of
from ...scan.seams import Seam
from ..job import Job

LEAST_WIDTH, MOST_WIDTH = 1.4, 3.5  # of a wide pixel, in ordinary pixels
ENOUGH = 50.0  # photons in a pixel over the whole scan, for its brightness to be compared
LEAST_LENGTH = 8  # such pixels along a seam
EVEN = 0.2  # the spread of the logarithm of a seam's brightness over that of its surroundings
RIDGE = 1 / 3  # of a seam's excess, which it keeps over both its neighbours even on a slope
STRAIGHT = np.array([0, 0.5, 0, 0, 0.5, 0])  # weights of six lines, which predict the middle two
CURVED = np.array([-0.25, 0.75, 0, 0, 0.75, -0.25])


def _width(lines: HostArray) -> float:
    """How wide the middle two of six rows are, or 1 if they are not evenly too bright.

    A streak of diffraction is bright too, but it fades into its surroundings and along its length.
    """
    logs = np.log(lines[:, (lines > ENOUGH).all(axis=0)])
    if logs.shape[1] < LEAST_LENGTH:
        return 1.0
    middle = logs[2:4].mean(axis=0)
    excesses = middle - CURVED @ logs
    low, excess, high = np.quantile(excesses, [0.25, 0.5, 0.75])
    over_nearest = np.median(middle - STRAIGHT @ logs)
    slope = (logs[4] - logs[1]) / 3
    imbalance = np.median(logs[3] - logs[2] - slope)
    is_even = max((high - low) / 2, abs(over_nearest - excess), abs(imbalance)) < EVEN
    # The shoulder of a bright disc is above its surroundings too, but it rises on one side only.
    is_ridge = np.quantile(logs[[2, 3]] - logs[[1, 4]], 0.25, axis=1).min() > RIDGE * excess
    return float(np.exp(excess)) if is_even and is_ridge else 1.0


def find_seams(photons: HostArray) -> Iterator[Seam]:
    """The seams in the sum of a scan's frames."""
    for axis, image in enumerate((photons, photons.T)):
        for line in range(2, len(image) - 3):
            width = _width(image[line - 2 : line + 4])
            if LEAST_WIDTH < width < MOST_WIDTH:
                yield Seam(axis, line, round(2 * (width - 1)))


def open_seams(job: Job) -> Job:
    """Put the gaps back, in frames that are laid out as the detector recorded them."""
    scan = job.recorded
    if not access.is_centered(scan) or access.treatments(scan) or job.record.positions is not None:
        return job
    frame_sum = access.statistics(scan).frame_sum
    photon = max(noise_of(scan).resolution, 1e-9 * frame_sum.max())
    seams = tuple(find_seams(frame_sum / photon))
    if not seams:
        return job
    places = " and ".join(f"{('row', 'column')[seam.axis]} {seam.line}" for seam in seams)
    sentence = f"Put back the gap between the detector's chips, after {places}."
    finding = correction("seams", sentence, seams=[list(seam) for seam in seams])
    return job.noting(finding, seams=seams)
