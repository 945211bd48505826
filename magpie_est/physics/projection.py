"""The revised exit wave (the paper's definition 2.1) and the gradient that follows from it.

Waves have shape (frames, modes, h, w). Measured amplitudes have shape (frames, h, w) and are
negative at masked pixels, so that a mask needs no array of its own.
"""

from typing import NamedTuple

import array_api_extra as xpx

from ..arrays import Array, abs2, namespace, real_dtype, tiny, zeros

MASKED = -1.0


def sum_modes(x: Array) -> Array:
    return x[..., 0, :, :] if x.shape[-3] == 1 else namespace(x).sum(x, axis=-3)


def intensity(wave: Array) -> Array:
    """The incoherent sum over modes."""
    return sum_modes(abs2(wave))


def to_amplitude(counts: Array, valid: Array | None) -> Array:
    """``sqrt(d)``, with negative counts clipped and masked pixels marked."""
    xp = namespace(counts)
    amplitude = xp.sqrt(xp.maximum(counts, zeros((), counts)))
    return amplitude if valid is None else xp.where(valid, amplitude, MASKED)


def zero_phase(shape: tuple[int, ...], like: Array) -> Array:
    """The phase factors that a vanishing wave starts with: 1 in the first mode."""
    return xpx.at(zeros(shape, like))[..., 0, :, :].set(1)


class Projection(NamedTuple):
    correction: Array  # what takes the detector wave to the measured amplitude
    misfit: Array  # per frame, the sum of (|wave| - amplitude)^2 over valid pixels
    phase: Array | None  # the phase factors to recycle next time


def project(wave: Array, amplitude: Array, phase: Array | None = None) -> Projection:
    """Give a detector wave the measured amplitude. Masked pixels float.

    Where the wave vanishes it takes phase 0, or the recycled `phase` of section 3.
    """
    xp = namespace(wave)
    # A nudge far below rounding gives a zero its phase, in fewer passes than selecting would.
    fallback = zero_phase((wave.shape[1], 1, 1), wave) if phase is None else phase
    least = tiny(wave) ** 0.5
    wave = wave + 2 * least * fallback
    # Zero counts draw the nudged wave itself to zero.
    magnitude = xp.maximum(xp.sqrt(intensity(wave)), zeros((), amplitude) + least)
    excess = xp.where(amplitude < 0, 0.0, amplitude - magnitude)
    phase = None if phase is None else wave / magnitude[:, None, ...]
    wave *= (excess / magnitude)[:, None, ...]
    return Projection(wave, squared_norms(excess), phase)


def squared_norms(frames: Array) -> Array:
    """One for each of (frames, h, w)."""
    xp = namespace(frames)
    flat = xp.reshape(frames, (frames.shape[0], -1))
    return xp.sum(flat * flat if flat.dtype == real_dtype(flat) else abs2(flat), axis=1)


def descent(probe: Array, wave_error: Array) -> Array:
    """The negative gradient ``conj(Q) (R - Q z)`` of a frame's residual, summed over modes."""
    return sum_modes(namespace(probe).conj(probe) * wave_error)
