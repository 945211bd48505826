"""What is known of the object beforehand, applied between epochs."""

import math

import numpy as np

from ..arrays import Array, copy, divide, move, namespace, real_dtype
from ..physics.propagation import fft2, ifft2
from ..state import State

TIE_STRENGTH = 0.5


def constrained(slices: Array, constraint: str) -> Array:
    """The nearest pure phase object, or the nearest with a magnitude of at most 1."""
    xp = namespace(slices)
    magnitude = xp.abs(slices)
    if constraint == "phase":
        return divide(slices, magnitude, fill=1.0)
    return slices / xp.clip(magnitude, min=1.0)


def set_slices(state: State, gaps: list[float]) -> None:
    """Give the object a slice more than there are `gaps`, each with an equal share of it."""
    count, state.slice_spacing = len(gaps) + 1, gaps
    if count != state.object.shape[0]:
        state.object, state.previous = equal_slices(state.image, count), None


def equal_slices(image: Array, count: int) -> Array:
    xp = namespace(image)
    return copy(xp.stack([image if count == 1 else image ** (1 / count)] * count))


def tie_slices(state: State, aperture: float) -> None:
    """Share out among the slices the spatial frequencies that are too low to tell their depth.

    A beam of `aperture` cycles per pixel sees frequency f move by a phase of
    ``2 pi wavelength depth f aperture`` over a depth.
    """
    slices, geometry = state.object, state.geometry
    assert geometry is not None and geometry.wavelength
    xp, count = namespace(slices), slices.shape[0]
    gap = float(np.mean(state.slice_spacing)) * geometry.wavelength / math.prod(geometry.pixel_size)
    rows, columns = (np.fft.fftfreq(n) ** 2 for n in slices.shape[1:])
    phase_squared = (2 * np.pi * gap * aperture) ** 2 * (rows[:, None] + columns)
    blind = move(np.exp(-phase_squared / TIE_PHASE**2), slices, real_dtype(slices))
    slices = list(xp.unstack(slices))
    for s in range(count - 1):
        # A ratio of neighbours is small where either's own phase would wrap.
        ratio = slices[s + 1] * xp.conj(slices[s])
        a, b = xp.abs(slices[s]), xp.abs(slices[s + 1])
        difference = xp.astype(divide(b - a, b + a), ratio.dtype) * 2 + 1j * xp.astype(
            divide(xp.imag(ratio), a * b), ratio.dtype
        )
        transfer = xp.exp(0.5 * TIE_STRENGTH * ifft2(blind * fft2(difference)))
        slices[s], slices[s + 1] = slices[s] * transfer, slices[s + 1] / transfer
    state.object = xp.stack(slices)


TIE_PHASE = 0.3
