"""A gain for each frame: the model is ``gain |wave|^2``."""

import numpy as np

from ..arrays import Array, HostArray, at_most, namespace, tiny

MAX_CHANGE = 2.0  # of an amplitude, in one epoch


def weight(gains: Array) -> Array:
    """How much each correction counts. A dim frame is noisy, and a bright one must not overstep."""
    return at_most(gains, 1.0)[:, None, None]


def gain_terms(signal: Array, model: Array, factor: Array) -> list[Array]:
    """Per frame: the pull on the root of its gain, and the curvature."""
    xp = namespace(signal)
    terms = factor * signal, signal * (signal / (model + tiny(model)))
    return [xp.sum(term, axis=(1, 2)) for term in terms]


def best_change(pull: HostArray, curvature: HostArray) -> HostArray:
    """The factor on each gain that fits best. It is exact without a background."""
    step = pull / np.maximum(curvature, np.finfo(float).tiny)
    return np.clip(1 + step, 1 / MAX_CHANGE, MAX_CHANGE) ** 2
