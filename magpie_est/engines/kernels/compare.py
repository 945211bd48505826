"""Stage: compare a band of the detector wave with the measured amplitudes.

It mirrors `physics.projection`: the wave times `factor` is its correction.
"""

from typing import Any, NamedTuple

from ...arrays import HostArray
from . import background, gains, moments, poisson
from .fields import prefetch, view, window
from .grid import Grid
from .jit import kernel
from .packs import dot, if_less, sqrt, tiny, total, zero
from .response import Taps
from .table import MISFIT


class Detector(NamedTuple):
    """What lies between a wave and its counts. Whatever is empty is off."""

    scale: float  # undoes the power that the way there and back adds
    gains: HostArray
    background: Any
    poisson: bool
    slopes: HostArray  # (axis, place), for the moments
    response: Taps
    predicted: HostArray  # takes the model's frames, in place of a comparison


class Bands(NamedTuple):
    """One thread's real lines, or under a response whole planes, and its sums over frames."""

    signal: Any  # the wave's intensity, times the gain
    model: Any  # plus the background
    factor: Any
    background_sums: Any


@kernel
def intensity(width: int, wave: Any, signal: Any) -> None:
    for m in range(len(wave)):
        for c in range(width):
            power = dot(wave[m, c], wave[m, c])
            signal[c] = power + signal[c] if m else power


@kernel
def amplitude_factors(width: int, model: Any, measured: Any, factor: Any) -> float:
    """``measured / sqrt(model) - 1``. Returns the misfit."""
    misfit = zero(model)
    for c in range(width):
        prefetch(measured, c + width, 0)  # the next band's
        power, amplitude = model[c], measured[c, 0]
        inverse = 1 / sqrt(if_less(power, tiny(model), tiny(model), power))
        excess = amplitude - power * inverse
        shortfall = excess - 2 * amplitude  # a negative amplitude is a lower bound
        excess = if_less(amplitude, 0, if_less(shortfall, 0, 0, shortfall), excess)
        misfit += excess * excess
        factor[c] = excess * inverse
    return total(misfit)


@kernel
def correct(width: int, model: Any, factor: Any, scale: float, wave: Any) -> None:
    """Replace the wave by its correction. Where it vanishes, it has phase 0."""
    least = complex(tiny(model) ** 0.5)
    for c in range(width):
        wave[c] = if_less(model[c], tiny(model), least, wave[c]) * (factor[c] * scale)
    for m in range(1, len(wave)):
        for c in range(width):
            wave[m, c] *= factor[c] * scale


@kernel
def compare(
    grid: Grid,
    detector: Detector,
    k: int,
    amplitudes: HostArray,
    band: int,
    bands: Bands,
    row: HostArray,
) -> None:
    """From the signal in a band of frame k to its factors, and to terms in the frame's `row`."""
    width, used = grid.width, min(grid.lanes, grid.height - band * grid.lanes)
    measured = window(amplitudes, band * grid.lanes * width, used, used)
    signal, model, factor, _ = bands

    if len(detector.gains):
        gains.apply(width, detector.gains[k], signal)
    if len(detector.background):
        background.add(width, view(detector.background, 0, band * grid.columns, 1), signal, model)
    if len(detector.predicted):
        predicted = window(detector.predicted[k], band * grid.lanes * width, used, used)
        for c in range(width):
            predicted[c, 0] = model[c]
        return
    row[MISFIT] += amplitude_factors(width, model, measured, factor)
    if len(detector.slopes):
        moments.add_terms(grid, detector.slopes, band, signal, model, factor, row)
    if detector.poisson:
        poisson.reweigh(width, factor)
    if len(detector.gains):
        gains.add_terms(width, signal, model, factor, row)
    if len(bands.background_sums):
        sums = view(bands.background_sums, 0, band * grid.columns, 2)
        background.add_terms(width, model, factor, sums)


@kernel
def from_pack(bands: Bands, detector: Detector, first: int) -> Bands:
    """The lines that begin at this pack. Without a background, the model is the signal."""
    model = bands.model if len(detector.background) else bands.signal
    return Bands(
        view(bands.signal, 0, first, 1),
        view(model, 0, first, 1),
        view(bands.factor, 0, first, 1),
        bands.background_sums,
    )
