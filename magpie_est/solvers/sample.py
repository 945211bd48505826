"""What is known of the object beforehand, applied between epochs."""

import math

import array_api_extra as xpx
import numpy as np

from ..arrays import Array, abs2, copy, divide, move, namespace, real_dtype, to_host
from ..multigrid import prolong, restrict
from ..physics.propagation import fft2, ifft2
from ..physics.unwrapping import unwrapped
from ..state import State

TIE_STRENGTH = 0.5  # per epoch
TIE_PHASE = 0.3  # radians over a gap
FINE_ENOUGH = 0.08  # cycles per bin, of the frequencies that are shared out


def constrained(slices: Array, constraint: str) -> Array:
    """The nearest pure phase object, or the nearest with a magnitude of at most 1."""
    xp = namespace(slices)
    magnitude = xp.abs(slices)
    if constraint == "phase":
        return divide(slices, magnitude, fill=1.0)
    return slices / xp.where(magnitude < 1, 1.0, magnitude)


def set_slices(state: State, gaps: list[float]) -> None:
    """Give the object a slice more than there are `gaps`, each with an equal share of it."""
    count, state.slice_spacing = len(gaps) + 1, gaps
    if count != state.object.shape[0]:
        state.object, state.previous = equal_slices(state.image, count), None


def equal_slices(image: Array, count: int) -> Array:
    """Equal slices whose product is `image`. A root of the wrapped phase would tear them."""
    if count > 1:
        values = to_host(image)
        phase = unwrapped(values, np.ones(values.shape, bool)).phase
        root = np.abs(values) ** (1 / count) * np.exp(1j * phase / count)
        image = move(root, image, image.dtype)
    return copy(namespace(image).stack([image] * count))


def tie_slices(state: State, aperture: float) -> None:
    """Share out among the slices the spatial frequencies that are too low to tell their depth.

    A beam of `aperture` cycles per pixel sees frequency f move by a phase of
    ``2 pi wavelength depth f aperture`` over a depth.
    """
    slices, geometry = state.object, state.geometry
    assert geometry is not None and geometry.wavelength
    gap = float(np.mean(state.slice_spacing)) * geometry.wavelength / math.prod(geometry.pixel_size)
    width = TIE_PHASE / (2 * np.pi * gap * aperture)
    xp, coarse, shapes = namespace(slices), restrict(slices), [slices.shape]
    while 2 ** len(shapes) * width < FINE_ENOUGH and min(coarse.shape[1:]) > 2:
        coarse, shapes = restrict(coarse), [*shapes, coarse.shape]
    rows, columns = (np.fft.fftfreq(n, 2 ** len(shapes)) ** 2 for n in coarse.shape[1:])
    blind = np.outer(np.exp(-rows / width**2), np.exp(-columns / width**2))
    before, after = coarse[:-1, ...], coarse[1:, ...]
    # The logarithm of their ratio where that is small, and bounded where it is not.
    difference = divide((after - before) * xp.conj(after + before), abs2(after) + abs2(before))
    shared = ifft2(move(0.5 * TIE_STRENGTH * blind, slices, real_dtype(slices)) * fft2(difference))
    one = xp.ones_like(shared[:1, ...])
    factors = xp.concat([1 + shared, one]) / xp.concat([one, 1 + shared])
    for s in range(slices.shape[0]):
        factor = factors[s, ...]
        for shape in reversed(shapes):
            factor = prolong(factor, shape)
        slices = xpx.at(slices)[s, ...].multiply(factor)
    state.object = slices
