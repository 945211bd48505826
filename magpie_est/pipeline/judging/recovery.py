"""Whether the frames determine the image's detail: disturb it, fit again, and see what remains."""

import numpy as np
from scipy import ndimage

from ...arrays import HostArray
from .patch import Patch

DISTURBANCE = 0.2  # radians rms; a fit answers one so small in proportion
BROADEST = 3.0  # pixels rms; anything broader fades slowly even where the frames determine it


def _disturbance(patch: Patch) -> HostArray:
    """A random phase that has the spectrum of the image's own detail."""
    image = patch.state.image
    detail = np.angle(image * ndimage.gaussian_filter(image, BROADEST).conj())[patch.area]
    taper = np.outer(*map(np.hanning, detail.shape))
    white = np.random.default_rng(0).normal(size=image.shape)
    amplitudes = np.abs(np.fft.rfft2(taper * (detail - detail.mean()), image.shape))
    phase = np.fft.irfft2(amplitudes * np.fft.rfft2(white), image.shape)
    phase -= ndimage.gaussian_filter(phase, BROADEST)
    return DISTURBANCE * phase / (phase[patch.area].std() or 1)


def share_remaining(patch: Patch) -> float:
    """The share of a disturbance that outlasts a short fit: near 0 for a well-posed scan."""
    slices, phase = patch.state.object, _disturbance(patch)
    disturbed = slices * np.exp(1j * phase / len(slices))
    before = patch.distance(disturbed.prod(axis=0), patch.state.image)
    # Both fits take the frames in one order, so that their noise cancels.
    after = patch.distance(patch.refitted(disturbed, [1]), patch.refitted(slices, [1]))
    return min(after / before, 1.0) if before else 0.0
