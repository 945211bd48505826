"""How good a reconstruction is: against the data, against a known object, or against its twin."""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.fft import fft2, ifft2, next_fast_len
from scipy.optimize import minimize

from .arrays import Array, HostArray, move, namespace, on_their_device, real_dtype, to_host
from .estimators import Retriever, fitted
from .estimators.overview import LIT, lit_pixels
from .scan import Scan

__all__ = [
    "ErrorTracker",
    "RingCorrelation",
    "align",
    "complex_error",
    "fourier_ring_correlation",
    "image_error",
    "lit_area",
    "magnitude_error",
    "remove_phase_ramp",
    "residual",
]

LEAST_RING_SIDE = 16  # pixels, for an image to have rings to correlate


def _check_same_shape(image: Array, other: Array, name: str) -> None:
    if tuple(image.shape) != tuple(other.shape) or image.ndim != 2:
        raise ValueError(
            f"The image has shape {tuple(image.shape)} and {name} {tuple(other.shape)}; both must "
            "have one 2-D shape. Scan(..., object_shape=...) makes a fit cover a known object."
        )


@on_their_device
def magnitude_error(reconstruction: Array, truth: Array) -> float:
    """The paper's error: the 2-norm of the difference in magnitude, over the whole object."""
    xp = namespace(reconstruction)
    truth = move(truth, reconstruction)
    _check_same_shape(reconstruction, truth, "truth")
    difference = xp.abs(reconstruction) - xp.astype(xp.abs(truth), real_dtype(reconstruction))
    return math.sqrt(float(xp.sum(difference * difference)))


def residual(model: Retriever, data: Scan | Array) -> float:
    """The paper's residual, ``0.5 sum |Q z_k - R_k|^2``, of a fitted estimator on `data`."""
    return fitted.measure(model, data).residual


@on_their_device
def lit_area(model: Retriever, threshold: float = LIT) -> HostArray:
    """Where a fitted estimator's object has over `threshold` of the light of a well-lit pixel.

    Returns
    -------
    bool ndarray, shaped like ``model.reconstruction_``
    """
    return lit_pixels(fitted.state_of(model), threshold)


def _plane_wave(shape: tuple[int, ...], slope: HostArray) -> HostArray:
    return np.exp(1j * slope[0] * np.arange(shape[0]))[:, None] * np.exp(
        1j * slope[1] * np.arange(shape[1])
    )


def _strongest_slope(field: HostArray) -> HostArray:
    """The plane wave, in radians per pixel, that correlates best with `field`."""
    finer = 2 if field.size < 2**20 else 1  # half a bin off, a peak is lower but still found
    padded = np.array([next_fast_len(finer * n) for n in field.shape])
    spectrum = np.abs(fft2(field.astype(np.complex64, copy=False), padded))
    if not (peak := float(spectrum.max())):
        return np.zeros(2)
    unit = 2 * np.pi / padded
    rows, columns = (np.arange(n) for n in field.shape)

    def loss(bins: HostArray) -> float:
        down, across = bins * unit
        return -abs(np.exp(-1j * down * rows) @ field @ np.exp(-1j * across * columns)) / peak

    start = np.array(np.unravel_index(spectrum.argmax(), spectrum.shape), float)
    return minimize(loss, start, jac="3-point", tol=1e-10).x * unit


def _weights(mask: Any, image: HostArray) -> HostArray:
    weights = np.ones(image.shape) if mask is None else to_host(mask).astype(float)
    _check_same_shape(image, weights, "mask")
    return weights


@on_their_device
def remove_phase_ramp(image: Array, mask: Array | None = None) -> Array:
    """`image` without the linear phase, and the constant one, that dominate it within `mask`.

    A refined probe can trade a phase ramp with the object unseen, as can a miscentred detector.
    """
    values = to_host(image)
    field = (values * _weights(mask, values)).astype(complex, copy=False)
    down, across = (
        np.exp(-1j * x * np.arange(n))
        for x, n in zip(_strongest_slope(field), field.shape, strict=True)
    )
    down *= np.exp(-1j * np.angle(down @ field @ across))
    np.multiply(values, down[:, None], out=field)  # a large image has no room for more copies
    field *= across
    return move(field, image, image.dtype)


@on_their_device
def align(image: Array, truth: Array, mask: Array | None = None) -> Array:
    """`image` with the global phase, scale and phase ramp that bring it nearest to `truth`."""
    values, target = to_host(image).astype(complex), to_host(truth)
    _check_same_shape(values, target, "truth")
    weights = _weights(mask, values)
    values = values * _plane_wave(values.shape, _strongest_slope(weights * values.conj() * target))
    power = np.vdot(weights * values, values).real
    return move(values * np.vdot(weights * values, target) / (power or 1), image, image.dtype)


@on_their_device
def complex_error(reconstruction: Array, truth: Array, mask: Array | None = None) -> float:
    """The relative 2-norm error within `mask`, after `align`.

    Examples
    --------
    >>> from magpie_est.datasets import photo_object
    >>> truth = photo_object((32, 32))
    >>> complex_error(3j * truth, truth) < 1e-5
    True
    """
    aligned, target = to_host(align(reconstruction, truth, mask)), to_host(truth)
    weights = _weights(mask, aligned)
    return math.sqrt(
        np.sum(weights * abs(aligned - target) ** 2) / np.sum(weights * abs(target) ** 2)
    )


def _edges(image: HostArray) -> HostArray:
    """How much each pixel differs from its neighbours, whatever the phase, scale and ramp."""
    edges = np.zeros(image.shape)
    for axis in (0, 1):
        ratio = image * np.roll(image, 1, axis).conj()
        usual = ratio.mean()
        edges += np.abs(ratio - usual) / (abs(usual) or 1)
    return edges


def _least_difference(
    image: HostArray, target: HostArray, inside: HostArray, shift: HostArray
) -> float:
    """The distance to `target` after `align`, at the best shift near this one, by Gauss-Newton."""
    spectrum, least = fft2(image), math.inf
    down, across = np.meshgrid(
        *(-2j * np.pi * np.fft.fftfreq(n) for n in image.shape), indexing="ij"
    )
    for _ in range(8):
        moved = spectrum * np.exp(down * shift[0] + across * shift[1])
        shifted = ifft2(moved)
        aligned = align(shifted, target, inside)[inside]
        error = float(np.linalg.norm(aligned - target[inside]))
        if not error < 0.999 * least:
            return min(error, least)
        factor, least = aligned / np.where(shifted[inside] == 0, 1, shifted[inside]), error
        slopes = [factor * ifft2(moved * f)[inside] for f in (down, across)]
        gauge = [aligned, *(1j * aligned * x for x in (1, *np.nonzero(inside)))]
        system = np.stack([*slopes, *gauge]).view(float).T
        step = np.linalg.lstsq(system, (target[inside] - aligned).view(float))[0]
        shift = shift + np.clip(step[:2], -1, 1)
    return least


def image_error(reconstruction: Array, truth: Array, mask: Array | None = None) -> float:
    """The error within `mask`, over the truth's contrast: 0 is perfect and 1 is a blank.

    It ignores what the data leave open: the global phase, the scale, a phase ramp and a shift.

    Examples
    --------
    >>> from magpie_est.datasets import photo_object
    >>> truth, inner = photo_object((48, 48)), np.pad(np.ones((32, 32), bool), 8)
    >>> image_error(2j * np.roll(truth, 3, axis=1), truth, inner) < 0.01
    True
    >>> round(image_error(np.ones((48, 48)), truth, inner), 1)
    1.0
    """
    image, target = np.nan_to_num(to_host(reconstruction).astype(complex)), to_host(truth)
    _check_same_shape(image, target, "truth")
    inside = _weights(mask, image) > 0
    contrast = float(np.linalg.norm(target[inside] - target[inside].mean()))
    if not contrast:
        raise ValueError("truth is uniform within mask, so it has no contrast. Use complex_error.")
    # Wild pixels where no light fell would ring through a shift by Fourier transform.
    limit = 3 * np.percentile(np.abs(image[inside]), 99)
    image = np.where(inside | (np.abs(image) <= limit), image, 0)
    ours, theirs = (inside * (e - e[inside].mean()) for e in (_edges(image), _edges(target)))
    match = ifft2(fft2(theirs) * fft2(ours).conj()).real
    peak = np.array(np.unravel_index(match.argmax(), match.shape), float)
    starts = [np.zeros(2), peak] if peak.any() else [peak]
    return min(_least_difference(image, target, inside, start) for start in starts) / contrast


@dataclasses.dataclass(eq=False)
class ErrorTracker:
    """A `callback` that records each epoch's error against a known object.

    The errors go into the estimator's ``history_["error"]``, which has NaN for any epoch that was
    not tracked. The time that they take is not counted in ``history_["time"]``.

    Parameters
    ----------
    truth : array, shaped like the scan's object
    metric : {"magnitude", "complex", "image"}, default "magnitude"
        The paper's `magnitude_error`, or else `complex_error` or `image_error` over the lit area.
        The last suits a refined probe, with which the image may shift.

    Examples
    --------
    >>> from magpie_est import MAGPIE, datasets
    >>> scan, truth = datasets.make_scan(object_size=96, frame_size=32, random_state=0)
    >>> model = MAGPIE(callback=ErrorTracker(truth), max_iter=5, tol=0, random_state=0)
    >>> errors = model.fit(scan).history_["error"]
    >>> errors[-1] < errors[0]
    True
    """

    truth: Array = dataclasses.field(repr=False)
    _: dataclasses.KW_ONLY
    metric: Literal["magnitude", "complex", "image"] = "magnitude"

    def __post_init__(self) -> None:
        if self.metric not in ("magnitude", "complex", "image"):
            raise ValueError(
                f"metric must be 'magnitude', 'complex' or 'image'; got {self.metric!r}."
            )

    def __call__(self, model: Retriever) -> None:
        if self.metric == "magnitude":
            error = magnitude_error(model.reconstruction_, self.truth)
        else:
            measure = complex_error if self.metric == "complex" else image_error
            error = measure(model.reconstruction_, self.truth, lit_area(model))
        untracked = [math.nan] * len(model.history_["time"])
        model.history_.setdefault("error", untracked)[-1] = error


class RingCorrelation(NamedTuple):
    """The result of `fourier_ring_correlation`."""

    frequency: HostArray
    """Of each ring, in cycles per pixel."""
    correlation: HostArray
    """In each ring."""
    threshold: HostArray
    """The half-bit curve."""
    resolution: float
    """The half period, in pixels, where the correlation falls below it; at least 1."""

    @property
    def crosses(self) -> bool:
        """Whether the correlation falls below the threshold, after a ring that is above it."""
        agrees = self.correlation >= self.threshold
        return bool(np.any(~agrees & np.maximum.accumulate(agrees)))


def fourier_ring_correlation(first: Array, second: Array) -> RingCorrelation:
    """The agreement of two independent images, ring by ring of their spectra.

    Crop both to a well-lit area first. A shift and a phase ramp between them are removed.
    """
    a, b = to_host(first).astype(complex), to_host(second).astype(complex)
    _check_same_shape(a, b, "second")
    if min(a.shape) < (least := LEAST_RING_SIDE):
        raise ValueError(
            f"Ring correlation needs at least {least} x {least} pixels; got {a.shape}."
        )
    from scipy.signal.windows import tukey  # slow to import

    taper = np.outer(tukey(a.shape[0], 0.3), tukey(a.shape[1], 0.3))
    a, b = (fft2(taper * (x - np.average(x, weights=taper))) for x in (a, align(b, a)))
    a, b = np.fft.fftshift(a), np.fft.fftshift(b)
    b = b * _plane_wave(b.shape, _strongest_slope(a * b.conj()))  # a shift is a ramp here

    size = min(a.shape) // 2  # rings two pixels wide
    rows, columns = (np.fft.fftshift(np.fft.fftfreq(n)) for n in a.shape)
    ring = np.rint(np.hypot(rows[:, None], columns) * size).astype(int).ravel()

    def ring_sums(x: HostArray) -> HostArray:
        return np.bincount(ring, x.ravel())[1 : size // 2 + 1]

    cross = a * b.conj()
    norm = np.sqrt(ring_sums(abs(a) ** 2) * ring_sums(abs(b) ** 2))
    correlation = np.hypot(ring_sums(cross.real), ring_sums(cross.imag)) / np.maximum(norm, 1e-300)
    root = np.sqrt(ring_sums(np.ones(a.shape)))
    threshold = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)  # van Heel and Schatz
    frequency = np.arange(1, size // 2 + 1) / size
    # The lowest rings may lack signal, so look for the first fall after a ring that agrees.
    agrees = correlation >= threshold
    falls = np.flatnonzero(~agrees & np.maximum.accumulate(agrees))
    limit = frequency[falls[0]] if falls.size else 0.5
    return RingCorrelation(
        frequency, correlation, threshold, 0.5 / limit if agrees.any() else math.inf
    )
