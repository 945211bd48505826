"""Kernels for one frame's waves. They mirror `physics`, a row at a time and in place.

A `wave` is a buffer (modes, rows, row length) whose top-left (h, w) is in use. Inner loops run
over row views with indices that cannot be negative, which is what lets LLVM vectorise them.
"""

import math

import numpy as np

from ..._arrays import HostArray
from ..jit import kernel
from .arithmetic import abs2, scaled, window_row
from .fft import Plan, transform


@kernel
def illuminate(
    probe: HostArray, canvas: HostArray, corner: HostArray, wave: HostArray, plan: Plan
) -> None:
    """``wave = Q z``."""
    for m in range(len(wave)):
        for r in range(plan.height):
            q, z, out = probe[m, r], window_row(canvas, corner, r), wave[m, r]
            for j in range(plan.width):
                out[j] = q[j] * z[j]


@kernel
def project_one_mode(
    wave: HostArray, amplitude: HostArray, plan: Plan, constants: HostArray
) -> float:
    """`project` in a single pass, for one mode and no recycled phase."""
    zero, one, tiny, scale = constants[0], constants[1], constants[2], constants[3]
    misfit = 0.0
    for r in range(plan.height):
        row, measured, row_misfit = wave[0, r], amplitude[r], zero
        for j in range(plan.width):
            power = abs2(row[j])
            dark = power <= tiny
            inverse = one / np.sqrt(one if dark else power)
            excess = zero if measured[j] < zero else measured[j] - power * inverse
            row_misfit += excess * excess
            direction = complex(one if dark else row[j].real, row[j].imag)
            row[j] = scaled(excess * scale * inverse, direction)
        misfit += row_misfit
    return misfit


@kernel
def project(
    wave: HostArray,
    amplitude: HostArray,
    phases: HostArray | None,
    frame: int,
    plan: Plan,
    constants: HostArray,
    rows: HostArray,
) -> float:
    """Replace a detector wave by its correction, times ``1 / gain``. Returns the misfit."""
    zero, one, tiny, scale = constants[0], constants[1], constants[2], constants[3]
    power, factor = rows[0], rows[1]
    misfit = 0.0
    for r in range(plan.height):
        power[:] = zero
        for m in range(len(wave)):
            row = wave[m, r]
            for j in range(plan.width):
                power[j] += abs2(row[j])
        measured, row_misfit, n_dark = amplitude[r], zero, zero
        for j in range(plan.width):
            dark = power[j] <= tiny
            inverse = one / np.sqrt(one if dark else power[j])
            excess = zero if measured[j] < zero else measured[j] - power[j] * inverse
            row_misfit += excess * excess
            n_dark += one if dark else zero
            factor[j] = excess * scale * inverse
        misfit += row_misfit
        for m in range(len(wave)):
            row = wave[m, r]
            if phases is not None:
                phase = phases[frame, m, r]
                for j in range(plan.width):
                    if power[j] <= tiny:
                        row[j] = phase[j]
                    else:
                        phase[j] = scaled(one / np.sqrt(power[j]), row[j])
            elif m == 0 and n_dark > zero:
                for j in range(plan.width):
                    if power[j] <= tiny:
                        row[j] = one
            for j in range(plan.width):
                row[j] = scaled(factor[j], row[j])
    return misfit


@kernel
def descend(probe: HostArray, wave: HostArray, plan: Plan, constants: HostArray) -> float:
    """``wave[0] = sum of conj(Q) wave``, the negative gradient. Returns its squared norm."""
    norm = 0.0
    for r in range(plan.height):
        q, g, row_norm = probe[0, r], wave[0, r], constants[0]
        for j in range(plan.width):
            g[j] = q[j].conjugate() * g[j]
            row_norm += abs2(g[j])
        for m in range(1, len(wave)):
            q, error, row_norm = probe[m, r], wave[m, r], constants[0]
            for j in range(plan.width):
                g[j] += q[j].conjugate() * error[j]
                row_norm += abs2(g[j])
        norm += row_norm
    return norm


@kernel
def add_to_window(canvas: HostArray, corner: HostArray, patch: HostArray, plan: Plan) -> None:
    for r in range(plan.height):
        z, values = window_row(canvas, corner, r), patch[r]
        for j in range(plan.width):
            z[j] += values[j]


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


@kernel
def shift_probe(spectrum: HostArray, ramp: HostArray, shifted: HostArray, plan: Plan) -> None:
    """The probe at a sub-pixel offset, from its spectrum divided by the number of pixels."""
    across = ramp[1]
    for m in range(len(shifted)):
        for r in range(plan.height):
            down, source, out = ramp[0, r], spectrum[m, r], shifted[m, r]
            for j in range(plan.width):
                out[j] = source[j] * (down * across[j])
        transform(shifted[m], plan, False)


@kernel
def fresnel(plane: HostArray, transfer: HostArray, ramp: HostArray, plan: Plan) -> None:
    """Filter by `transfer`, which includes the FFTs' normalisation, and shift by `ramp`."""
    transform(plane, plan, True)
    across = ramp[1]
    for r in range(plan.height):
        down, row, response = ramp[0, r], plane[r], transfer[r]
        for j in range(plan.width):
            row[j] *= response[j] * (down * across[j])
    transform(plane, plan, False)
