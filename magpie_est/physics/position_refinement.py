"""Refining positions by a Gauss-Newton step per frame."""

import numpy as np

from ..arrays import Array, HostArray, abs2, namespace

STEP = 2.0  # the data see only the modulus, which is half of the curvature computed here
MAX_MOVE = 0.5  # pixels per epoch
DAMPING = 0.05


def position_terms(windows: Array, descent: Array, intensity: Array) -> list[Array]:
    """Per frame: the pull along rows and along columns, then the curvature along each."""
    xp = namespace(windows)
    slopes = (
        0.5 * (windows[:, 2:, 1:-1] - windows[:, :-2, 1:-1]),
        0.5 * (windows[:, 1:-1, 2:] - windows[:, 1:-1, :-2]),
    )
    descent, intensity = descent[:, 1:-1, 1:-1], intensity[..., 1:-1, 1:-1]
    pulls = [xp.real(xp.conj(slope) * descent) for slope in slopes]
    curvatures = [intensity * abs2(slope) for slope in slopes]
    return [xp.sum(term, axis=(1, 2)) for term in pulls + curvatures]


def position_moves(pull: HostArray, curvature: HostArray, typical_curvature: float) -> HostArray:
    """Bounded steps, damped so that a frame over a featureless area stays where it is."""
    damped = curvature + DAMPING * typical_curvature + np.finfo(float).tiny
    return np.clip(STEP * pull / damped, -MAX_MOVE, MAX_MOVE)
