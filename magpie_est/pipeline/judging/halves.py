"""Two images from independent halves of the data, which show the noise and the resolution."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import HostArray
from ...solvers.sample import constrained
from .patch import BLUR, Patch

SHARED_PIXELS = 0.3  # of the other half's frames
CALM_ALPHAS = 1, 1, 3, 3, 9, 9  # of the last epochs, which average the noise away
OUTLINE = 2.0  # pixels rms, of the blur that takes the detail out of the halves' start


class Halves(NamedTuple):
    first: HostArray
    second: HostArray
    forbidden: float  # the rms magnitude that both find, and the object's constraint takes away


def _first_half(patch: Patch) -> HostArray:
    """Which pixels belong to the first half. All others belong to the second.

    A half has most of the pixels of half the frames, so that it sees their errors of position and
    flux, and some pixels of the others, which keep the overlap.
    """
    scan, rng = patch.scan, np.random.default_rng(0)
    draws = rng.random(scan.shape, np.float32)
    is_own_frame = rng.random((len(scan), 1, 1)) < 0.5
    if scan.geometry and (factor := scan.geometry.oversampling) > 1:  # whole pixels of the detector
        draws = draws[:, ::factor, ::factor].repeat(factor, 1).repeat(factor, 2)
    return (draws < SHARED_PIXELS) != is_own_frame


def fit_halves(patch: Patch, constraint: str | None, n_threads: int) -> Halves:
    """Fit each half from the image's outline, so that each has to find the detail by itself."""
    outline = ndimage.gaussian_filter(patch.state.object, (0, OUTLINE, OUTLINE))
    is_first = _first_half(patch)
    refitted = partial(patch.refitted, outline, CALM_ALPHAS)
    with ThreadPoolExecutor(n_threads) as pool:
        # In one order of the frames, both would get the same marks of whatever the model lacks.
        free = list(pool.map(refitted, (is_first, ~is_first), (1, 2)))
    if not constraint:
        return Halves(free[0], free[1], 0.0)

    def taken_away(image: HostArray) -> HostArray:
        change = abs(image) - abs(constrained(image, constraint))
        change = ndimage.gaussian_filter(change, BLUR)[patch.area]
        return change - change.mean()

    covariance = float(np.mean(taken_away(free[0]) * taken_away(free[1])))
    first, second = (constrained(image, constraint) for image in free)
    return Halves(first, second, max(covariance, 0) ** 0.5)
