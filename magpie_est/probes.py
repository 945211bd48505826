"""Model probes and first guesses. All are single-precision NumPy arrays, centred in the frame."""

import math
from typing import Any

import numpy as np
from scipy import constants, fft
from scipy.ndimage import distance_transform_edt

from .arrays import HostArray, Shape, on_their_device
from .physics.projection import intensity
from .physics.propagation import back_propagate, fresnel_transfer, propagate, transfer_function
from .scan import Scan, access
from .scan.geometry import positive_pair
from .scan.maps import opposite

__all__ = ["electron_probe", "electron_wavelength", "from_mean_frame", "zone_plate"]


def _from_pupil(
    shape: Shape,
    pixel_size: object,
    wavelength: float,
    angles: tuple[float, float],
    defocus: float,
    roughness: float = 0.0,
) -> HostArray:
    """The wave `defocus` downstream of the focus of an annular pupil, with a peak of 1."""
    pitch = positive_pair("pixel_size", pixel_size)
    positive_pair("wavelength", wavelength)
    # On the window's own grid the tails would wrap around, and the wave outside the pupil would be
    # rounding noise, whose arbitrary phase then steers the first updates.
    height, width = shape
    shape = (3 * height, 3 * width)
    rows, columns = (np.fft.fftfreq(n, step) for n, step in zip(shape, pitch, strict=True))
    angle = wavelength * np.hypot(rows[:, None], columns)
    pupil = (angles[0] <= angle) & (angle <= angles[1])
    if not pupil.any() or not math.isfinite(defocus):
        raise ValueError(
            "These optics put no light on the detector. Lengths must be finite and in metres, "
            "and angles in radians."
        )
    pupil = pupil * np.exp(1j * roughness * np.random.default_rng(0).normal(size=shape))
    probe = np.fft.fftshift(
        np.fft.ifft2(pupil * fresnel_transfer(shape, pitch, wavelength * defocus))
    )
    probe = probe[height : 2 * height, width : 2 * width]
    return (probe / np.abs(probe).max()).astype(np.complex64)


def zone_plate(
    shape: Shape = (128, 128),
    *,
    pixel_size: float | tuple[float, float] = 20e-9,
    wavelength: float = 1.4e-10,
    diameter: float = 180e-6,
    outer_zone_width: float = 50e-9,
    beamstop: float = 60e-6,
    defocus: float = 300e-6,
    roughness: float = 0.0,
) -> HostArray:
    """The first-order beam of a Fresnel zone plate, with a peak magnitude of 1.

    Parameters
    ----------
    shape : (int, int), default (128, 128)
    pixel_size : float or (float, float)
        Of the object. Like every length here, in metres.
    wavelength, diameter, outer_zone_width : float
    beamstop : float
        Diameter of the central stop.
    defocus : float
        From the focus to the sample; positive is downstream.
    roughness : float, default 0
        The rms phase error of the zones, in radians. It gives the halo of a real zone plate.

    Returns
    -------
    ndarray of shape `shape`
    """
    positive_pair("diameter", diameter)
    positive_pair("outer_zone_width", outer_zone_width)
    aperture = wavelength / (2 * outer_zone_width)
    return _from_pupil(
        shape,
        pixel_size,
        wavelength,
        (aperture * beamstop / diameter, aperture),
        defocus,
        roughness,
    )


def electron_wavelength(voltage: float) -> float:
    """The relativistic wavelength, in metres, at an accelerating `voltage` in volts.

    Examples
    --------
    >>> round(electron_wavelength(300e3) * 1e12, 3)
    1.969
    """
    if not 0 < voltage < math.inf:
        raise ValueError(f"voltage must be positive, in volts; got {voltage!r}.")
    energy, rest = constants.e * voltage, constants.m_e * constants.c**2
    return constants.h * constants.c / math.sqrt(energy * (energy + 2 * rest))


def electron_probe(
    shape: Shape,
    *,
    pixel_size: float | tuple[float, float],
    wavelength: float,
    convergence: float,
    defocus: float = 0.0,
) -> HostArray:
    """The beam of a round aperture, with a peak magnitude of 1.

    Parameters
    ----------
    shape : (int, int)
    pixel_size : float or (float, float)
        Of the object, in metres.
    wavelength : float
        In metres; see `electron_wavelength`.
    convergence : float
        The semi-angle, in radians.
    defocus : float, default 0
        From the focus to the sample, in metres; positive is downstream.

    Returns
    -------
    ndarray of shape `shape`
    """
    if not 0 < convergence < 1:
        raise ValueError(f"convergence is a semi-angle in radians, below 1; got {convergence!r}.")
    return _from_pupil(shape, pixel_size, wavelength, (0, convergence), defocus)


@on_their_device
def from_mean_frame(scan: Scan, *, spread: float = 0.0) -> HostArray:
    """The probe whose frame, with no object, is the scan's mean frame.

    Parameters
    ----------
    scan : Scan
    spread : float, default 0
        In the far field, defocus the beam until its rms radius is about this many pixels.
        Positive is downstream of the focus. `magpie_est.find_probe` searches for it.

    Returns
    -------
    ndarray of shape (h, w)
    """
    statistics = access.statistics(scan)
    if not statistics.totals.any():
        raise ValueError("frames has no counts in any valid pixel. Check frames and valid.")
    nearest = distance_transform_edt(
        statistics.n_valid == 0, return_distances=False, return_indices=True
    )
    mean = access.to_model_layout(scan, statistics.mean_frame[tuple(nearest)])
    wave = np.sqrt(mean).astype(np.complex128)
    transfer = transfer_function(scan.geometry, scan.frame_shape)
    if transfer is not None:
        return back_propagate(wave, transfer).astype(np.complex64)
    # A ray at frequency f lands (wavelength x distance) f from the axis.
    rows, columns = (np.fft.fftfreq(n) for n in scan.frame_shape)
    rms_frequency = math.sqrt(np.average(rows[:, None] ** 2 + columns**2, weights=mean)) or 1.0
    wave *= fresnel_transfer(scan.frame_shape, (1, 1), spread / rms_frequency)
    return np.fft.fftshift(back_propagate(wave, None)).astype(np.complex64)


def with_defocus(probe: HostArray, spread: float, pitch: Any = (1, 1)) -> HostArray:
    """`probe` carried downstream. `spread` is the wavelength times the distance."""
    transfer = fresnel_transfer(probe.shape[-2:], pitch, spread)
    return propagate(probe, transfer).astype(np.complex64)


def other_defocus(probe: HostArray) -> HostArray:
    """The probe with the same far field, as far on the other side of its focus."""
    return opposite(probe).conj()


def defocus_of(probe: HostArray) -> float:
    """The wavelength times the distance from its focus, in square pixels."""
    spectrum = fft.fft2(modes := probe.reshape(-1, *probe.shape[-2:]).astype(complex))
    frequencies = np.meshgrid(*map(fft.fftfreq, probe.shape[-2:]), indexing="ij")
    far, along, across = intensity(spectrum), 0.0, 0.0
    for x, f in zip(np.indices(probe.shape[-2:]), frequencies, strict=True):
        f = f - np.average(f, weights=far)
        along += np.vdot(x * modes, fft.ifft2(f * spectrum)).real * far.size
        across += np.sum(f * f * far)
    return float(along / (across or 1))
