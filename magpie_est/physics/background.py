"""An incoherent background: the same counts are added to every frame of the model."""

import numpy as np

from ..arrays import Array, HostArray, namespace, tiny

SMOOTHNESS = 1 / 8  # of the frame's size; under the beam only smoothness tells it from the probe


FLATNESS = 0.05  # so that the dark pixels, which see it best, have a say everywhere


def background_terms(model: Array, factor: Array) -> Array:
    """Per pixel, summed over frames: the pull on the background, and twice the curvature."""
    xp = namespace(model)
    return xp.stack([xp.sum(factor, axis=0), xp.sum(1 / (model + tiny(model)), axis=0)])


def _smoothing(size: int) -> HostArray:
    """A periodic Gaussian filter, as a matrix."""
    distance = np.fft.fftfreq(size)[np.subtract.outer(np.arange(size), np.arange(size))]
    return np.exp(-0.5 * (distance / SMOOTHNESS) ** 2) + FLATNESS


def step_background(background: HostArray, terms: HostArray, seen: HostArray) -> HostArray:
    """A smooth Gauss-Newton step, from the pixels that are `seen`."""
    usable = seen & np.isfinite(terms).all(axis=0)
    down, across = map(_smoothing, background.shape)
    pull, curvature = down @ np.where(usable, terms, 0) @ across
    return np.maximum(background + 2 * pull / (curvature + np.finfo(float).tiny), 0)
