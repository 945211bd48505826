"""The revised exit wave (the paper's definition 2.1) and the gradient that follows from it.

Waves have shape (frames, modes, h, w). Measured amplitudes have shape (frames, h, w). A
negative amplitude is a lower bound, as at a saturated pixel. A masked pixel is the bound that
every wave meets, so a mask needs no array of its own.
"""

from typing import NamedTuple

import array_api_extra as xpx

from ..arrays import Array, abs2, namespace, real_dtype, tiny, zeros
from . import gains, moments, poisson
from .response import Response, respond, transposed

MASKED = -1e-30


def sum_modes(x: Array) -> Array:
    return x[..., 0, :, :] if x.shape[-3] == 1 else namespace(x).sum(x, axis=-3)


def intensity(wave: Array) -> Array:
    """The incoherent sum over modes."""
    return sum_modes(abs2(wave))


def to_amplitude(counts: Array, valid: Array | None, saturation: float | None = None) -> Array:
    """``sqrt(d)``, with negative counts clipped, and saturated and masked pixels marked."""
    xp = namespace(counts)
    amplitude = xp.sqrt(xp.maximum(counts, zeros((), counts)))
    if saturation is not None:
        amplitude = xp.where(counts >= saturation, -amplitude, amplitude)
    return amplitude if valid is None else xp.where(valid, amplitude, MASKED)


def zero_phase(shape: tuple[int, ...], like: Array) -> Array:
    """The phase factors that a vanishing wave starts with: 1 in the first mode."""
    return xpx.at(zeros(shape, like))[..., 0, :, :].set(1)


class Detector(NamedTuple):
    """What lies between a wave and its counts. Whatever is None is off."""

    gains: Array | None = None  # (frames,)
    background: Array | None = None  # (h, w)
    poisson: bool = False
    slopes: Array | None = None  # (2, h, w), for the moments
    response: Response | None = None


class Projection(NamedTuple):
    correction: Array  # what takes the detector wave to the measured amplitude
    misfit: Array  # per frame, the sum of (sqrt(model) - amplitude)^2 over valid pixels
    phase: Array | None  # the phase factors to recycle next time
    signal: Array  # the wave's intensity, times the gain
    model: Array  # plus the background
    factor: Array  # the correction over the wave, before a gain weighs it
    moments: list[Array]  # as `moments.smooth_errors` takes them


def project(
    wave: Array, amplitude: Array, phase: Array | None = None, detector: Detector | None = None
) -> Projection:
    """Give a detector wave the measured amplitude. Masked pixels float.

    Where the wave vanishes it takes phase 0, or the recycled `phase` of section 3.
    """
    xp, detector = namespace(wave), detector or Detector()
    # A nudge far below rounding gives a zero its phase, in fewer passes than selecting would.
    fallback = zero_phase((wave.shape[1], 1, 1), wave) if phase is None else phase
    least = tiny(wave) ** 0.5
    wave = wave + 2 * least * fallback
    power = intensity(wave)
    floor = zeros((), amplitude) + least  # zero counts draw the nudged wave itself to zero
    if phase is not None:
        phase = wave / xp.maximum(xp.sqrt(power), floor)[:, None, ...]

    signal, model = expected_counts(power, detector)
    magnitude = xp.maximum(xp.sqrt(model), floor)
    excess = xp.abs(amplitude) - magnitude
    excess = xp.where(xp.maximum(amplitude, excess) < 0, 0.0, excess)  # a lower bound that is met
    factor, sums = excess / magnitude, []
    if detector.slopes is not None:
        for counts in (signal, excess * (excess + 2 * magnitude)):
            sums += moments.moments(counts, detector.slopes)
    if detector.poisson:
        factor = poisson.reweigh(factor)
    weighted = factor if detector.gains is None else factor * gains.weight(detector.gains)
    if detector.response is not None:
        weighted = respond(transposed(detector.response), weighted)
    wave *= weighted[:, None, ...]
    return Projection(wave, squared_norms(excess), phase, signal, model, factor, sums)


def expected_counts(power: Array, detector: Detector) -> tuple[Array, Array]:
    """The signal, and the whole model, for a wave of this intensity."""
    if detector.response is not None:
        power = respond(detector.response, power)
    signal = power if detector.gains is None else power * detector.gains[:, None, None]
    return signal, signal if detector.background is None else signal + detector.background


def squared_norms(frames: Array) -> Array:
    """One for each of (frames, h, w)."""
    xp = namespace(frames)
    flat = xp.reshape(frames, (frames.shape[0], -1))
    return xp.sum(flat * flat if flat.dtype == real_dtype(flat) else abs2(flat), axis=1)


def descent(probe: Array, wave_error: Array) -> Array:
    """The negative gradient ``conj(Q) (R - Q z)`` of a frame's residual, summed over modes."""
    return sum_modes(namespace(probe).conj(probe) * wave_error)
