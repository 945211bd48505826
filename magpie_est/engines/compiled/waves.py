"""Kernels for one frame's waves. They mirror `physics`, in place and a pack at a time.

A `wave` is a buffer (modes, rows, row length) whose top-left (h, w) is in use. The rest is zero
and stays so, because probes are padded with zeros and windows and amplitudes read as zero there.
"""

import math
from typing import Any, NamedTuple

from ...arrays import HostArray, Shape
from ..jit import inline, kernel
from .fft import Plan, transform
from .simd import (
    LANES,
    conj,
    dot,
    if_less,
    load,
    load_clipped,
    prefetch,
    splat,
    sqrt,
    store,
    store_clipped,
    total,
)

# The processor does not foresee the jump from one row of a window to the next.
ROWS_AHEAD = 2


class Constants(NamedTuple):
    """Numbers at the working precision; a literal would be double."""

    zero: Any
    one: Any
    tiny: Any
    inverse_gain: Any
    complex_zero: Any
    complex_one: Any


@inline
def window_row(canvas: HostArray, corner: Shape, r: int, width: int) -> HostArray:
    return canvas[corner[0] + r, corner[1] : corner[1] + width]


@kernel
def illuminate(
    probe: HostArray, canvas: HostArray, corner: Shape, wave: HostArray, plan: Plan
) -> None:
    """``wave = Q z``."""
    for m in range(len(wave)):
        for r in range(plan.height):
            q, z, out = probe[m, r], window_row(canvas, corner, r, plan.width), wave[m, r]
            for j in range(0, plan.width, LANES):
                prefetch(z, j + ROWS_AHEAD * canvas.shape[1])
                store(out, j, load(q, j) * load_clipped(z, j))


@kernel
def project(
    wave: HostArray,
    modes: tuple[int, ...],
    amplitude: HostArray,
    phases: HostArray | None,
    frame: int,
    plan: Plan,
    numbers: Constants,
) -> float:
    """Replace a detector wave by its correction, over the gain. Returns the misfit.

    The length of a tuple is part of its type, so the loops over `modes` are unrolled.
    """
    zero, one, tiny = splat(numbers.zero), splat(numbers.one), splat(numbers.tiny)
    misfit = 0.0
    for r in range(plan.height):
        row_misfit = zero
        for j in range(0, plan.width, LANES):
            power = zero
            for m in range(len(modes)):
                value = load(wave[m, r], j)
                power = power + dot(value, value)
            inverse = one / sqrt(if_less(power, tiny, one, power))
            prefetch(amplitude[r], j + ROWS_AHEAD * plan.width)
            measured = load_clipped(amplitude[r], j)
            excess = if_less(measured, zero, zero, measured - power * inverse)
            row_misfit = row_misfit + excess * excess
            for m in range(len(modes)):
                if phases is None:
                    fallback = splat(numbers.complex_zero if m else numbers.complex_one)
                else:
                    fallback = load_clipped(phases[frame, m, r], j)
                direction = if_less(power, tiny, fallback, inverse * load(wave[m, r], j))
                if phases is not None:
                    store_clipped(phases[frame, m, r], j, direction)
                store(wave[m, r], j, splat(numbers.inverse_gain) * excess * direction)
        misfit += total(row_misfit)
    return misfit


@kernel
def descend(
    probe: HostArray, wave: HostArray, modes: tuple[int, ...], plan: Plan, numbers: Constants
) -> float:
    """``wave[0] = sum of conj(Q) wave``, the negative gradient. Returns its squared norm."""
    norm = 0.0
    for r in range(plan.height):
        row_norm = splat(numbers.zero)
        for j in range(0, plan.width, LANES):
            g = conj(load(probe[0, r], j)) * load(wave[0, r], j)
            for m in range(1, len(modes)):
                g = g + conj(load(probe[m, r], j)) * load(wave[m, r], j)
            store(wave[0, r], j, g)
            row_norm = row_norm + dot(g, g)
        norm += total(row_norm)
    return norm


@kernel
def add_to_window(canvas: HostArray, corner: Shape, patch: HostArray, plan: Plan) -> None:
    for r in range(plan.height):
        z = window_row(canvas, corner, r, plan.width)
        for j in range(0, plan.width, LANES):
            store_clipped(z, j, load_clipped(z, j) + load(patch[r], j))


@kernel
def fill_ramps(shift: HostArray, ramps: HostArray, plan: Plan) -> None:
    """The shift's spectral factors along rows and columns, then their conjugates."""
    for axis in range(2):
        n = plan.height if axis == 0 else plan.width
        angle = -2 * math.pi * shift[axis] / n
        step = complex(math.cos(angle), math.sin(angle))
        value = complex(math.cos(angle * (n // 2)), -math.sin(angle * (n // 2)))
        for frequency in range(-(n // 2), n - n // 2):
            j = frequency if frequency >= 0 else frequency + n
            ramps[0, axis, j], ramps[1, axis, j] = value, value.conjugate()
            value *= step


@inline
def ramp_at(ramp: HostArray, r: int, j: int) -> Any:
    return splat(ramp[0, r]) * load(ramp[1], j)


@kernel
def shift_probe(spectrum: HostArray, ramp: HostArray, shifted: HostArray, plan: Plan) -> None:
    """The probe at a sub-pixel offset, from its spectrum divided by the number of pixels."""
    for m in range(len(shifted)):
        for r in range(plan.height):
            for j in range(0, plan.width, LANES):
                store(shifted[m, r], j, load(spectrum[m, r], j) * ramp_at(ramp, r, j))
        transform(shifted[m], plan, False)


@kernel
def fresnel(plane: HostArray, transfer: HostArray, ramp: HostArray, plan: Plan) -> None:
    """Filter by `transfer`, which includes the FFTs' normalisation, and shift by `ramp`."""
    transform(plane, plan, True)
    for r in range(plan.height):
        for j in range(0, plan.width, LANES):
            store(plane[r], j, load(plane[r], j) * load(transfer[r], j) * ramp_at(ramp, r, j))
    transform(plane, plan, False)
