"""The step of a user's prior, between epochs."""

import math
from collections.abc import Callable
from typing import TypeAlias

import array_api_extra as xpx
from array_api_compat import is_array_api_obj

from ..arrays import Array, copy, inner, move, namespace, to_host
from ..engines import Workload
from ..state import State

Prior: TypeAlias = Callable[[Array], Array]


def apply_prior(state: State, prior: Prior, step: float, work: Workload) -> None:
    """Move each slice of the object by `step` of the way to what the prior makes of it.

    `step` is the share of its updates that the sweep applied, so calming a fit does not change
    the balance between the frames and the prior.
    """
    whole = work.whole(state.without_memory())  # a prior may depend on where a pixel is
    own_part = whole.canvas.slices(state.canvas)
    for index in range(state.object.shape[0]):
        image = whole.object[index, ...]
        target = _proposal(prior, image)[own_part]
        if step != 1:
            target = image[own_part] + step * (target - image[own_part])
        state.object = xpx.at(state.object)[index, ...].set(target)
    state.object = work.blend(state.object)  # a prior may be random


def _is_finite(image: Array) -> bool:
    return math.isfinite(inner(image, image))  # quicker than looking at each pixel


def _proposal(prior: Prior, image: Array) -> Array:
    """What the prior makes of a copy of the image, checked, on its device and at its precision."""
    result = prior(copy(image))
    shape = tuple(image.shape)
    if not is_array_api_obj(result) or tuple(result.shape) != shape:
        got = f"shape {tuple(result.shape)}" if is_array_api_obj(result) else type(result).__name__
        raise ValueError(f"prior must return an array of the image's shape, {shape}; got {got}.")
    if type(result) is not type(image):
        result = to_host(result)
    result = namespace(image).astype(move(result, image), image.dtype, copy=False)
    # If the image itself has overflowed, the fit's loop says so.
    if not _is_finite(result) and _is_finite(image):
        raise ValueError(
            "prior returned values that are not finite. Check it for a division by zero."
        )
    return result
