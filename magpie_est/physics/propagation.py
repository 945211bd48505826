"""From the exit wave to the detector and back, and sub-pixel shifts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from ..arrays import Array, HostArray, Shape, kept, move, namespace
from ..scan import Geometry

Propagator = tuple[HostArray, HostArray]  # the factors on a spectrum's rows and on its columns


def _transforms(x: Array) -> Any:
    """In single precision, SciPy's are several times as fast as NumPy's own."""
    return scipy.fft if isinstance(x, np.ndarray) else namespace(x).fft


def fft2(x: Array) -> Array:
    return _transforms(x).fftn(x, axes=(-2, -1))


def ifft2(x: Array) -> Array:
    return _transforms(x).ifftn(x, axes=(-2, -1))


def fresnel_factors(shape: Shape, pixel_size: tuple[float, float], spread: float) -> Propagator:
    """``exp(-i pi spread f^2)`` along each axis. `spread` is the wavelength times the distance."""
    rows, columns = (np.fft.fftfreq(n, pitch) for n, pitch in zip(shape, pixel_size, strict=True))
    return np.exp(-1j * np.pi * spread * rows**2), np.exp(-1j * np.pi * spread * columns**2)


def fresnel_transfer(shape: Shape, pixel_size: tuple[float, float], spread: float) -> HostArray:
    return np.outer(*fresnel_factors(shape, pixel_size, spread))


def propagators(
    geometry: Geometry | None, shape: Shape, gaps: Sequence[float] = ()
) -> list[Propagator | None]:
    """The way across each gap between slices, then to the detector. None is the far field."""
    near = geometry is not None and geometry.near_field
    if not (near or gaps):
        return [None]
    assert geometry is not None and geometry.wavelength
    distances = [*gaps, *([(geometry.distance or 0) / geometry.magnification] if near else [])]
    ways = [fresnel_factors(shape, geometry.pixel_size, geometry.wavelength * d) for d in distances]
    if geometry.crystal_tilt:  # the wave is moved, so that the slices keep their columns in line
        for k, gap in enumerate(gaps):
            slants = zip(ways[k], geometry.pixel_size, geometry.crystal_tilt, strict=True)
            rows, columns = (
                x * np.exp(2j * np.pi * np.fft.fftfreq(len(x), pitch) * gap * tilt)
                for x, pitch, tilt in slants
            )
            ways[k] = rows, columns
    return [*ways] if near else [*ways, None]


def transfer_function(geometry: Geometry | None, shape: Shape) -> HostArray | None:
    """The near-field transfer function of a scan, or None in the far field."""
    (propagator,) = propagators(geometry, shape)
    return None if propagator is None else np.outer(*propagator)


def propagate(wave: Array, transfer: Array | None) -> Array:
    """The wave at the detector: the unnormalised FFT, or a Fresnel image given `transfer`."""
    return fft2(wave) if transfer is None else ifft2(transfer * fft2(wave))


def back_propagate(wave: Array, transfer: Array | None) -> Array:
    """The inverse of `propagate`."""
    if transfer is None:
        return ifft2(wave)
    return ifft2(namespace(wave).conj(transfer) * fft2(wave))


def power_gain(shape: Shape, *, near_field: bool) -> int:
    """The factor by which `propagate` multiplies a wave's power."""
    return 1 if near_field else shape[0] * shape[1]


def shift_ramps(shifts: Array, like: Array) -> Array:
    """Spectral factors (B, 1, h, w) that move waves such as `like` by `shifts` (B, 2)."""
    xp = namespace(like)

    def along(axis: int) -> Array:
        # From the host, because CuPy's fftfreq takes no device.
        angle = shifts[:, axis, None] * move(np.fft.fftfreq(like.shape[axis]), like, shifts.dtype)
        return kept(xp.exp(xp.astype(angle, like.dtype) * (-2j * math.pi)))

    return along(-2)[:, None, :, None] * along(-1)[:, None, None, :]
