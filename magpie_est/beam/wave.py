"""The beam's wave in one plane, and its way to another."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage, signal

from ..arrays import HostArray, to_host
from ..estimators import Retriever
from ..estimators.fitted import state_of
from ..physics.projection import intensity
from ..physics.source import mode_shares
from ..scan.checks import as_numeric
from ..scan.geometry import positive_pair
from .rays import angles_of, padded, rays_of

MOST_PIXELS = 2**26  # of all the modes of a propagated beam, which then take a gigabyte


@dataclass(frozen=True, eq=False)
class Beam:
    """The incoherent modes of a beam, in one plane across it. `from_result` gives a fit's.

    Parameters
    ----------
    modes : array of shape (h, w) or (modes, h, w)
        It is kept with three axes.
    pixel_size : float or (float, float)
        In metres, down and across.
    wavelength : float
        In metres.
    place : float, default 0
        Metres from the sample to this plane; positive is downstream.

    Examples
    --------
    >>> from magpie_est.probes import zone_plate
    >>> beam = Beam(zone_plate(defocus=300e-6), pixel_size=20e-9, wavelength=1.4e-10)
    >>> in_focus = beam.propagated(-300e-6)
    >>> round(in_focus.intensity.max() / beam.intensity.max())
    77
    """

    modes: HostArray
    pixel_size: Any
    wavelength: float
    place: float = 0.0

    def __post_init__(self) -> None:
        modes = to_host(as_numeric("modes", self.modes)).astype(complex)
        if modes.ndim not in (2, 3) or min(modes.shape[-2:]) < 2:
            raise ValueError(f"modes must have shape (h, w) or (modes, h, w); got {modes.shape}.")
        if not (np.isfinite(modes).all() and modes.any()):
            raise ValueError("modes must be finite and hold some light. Check the probe.")
        positive_pair("wavelength", self.wavelength)
        object.__setattr__(self, "modes", modes.reshape(-1, *modes.shape[-2:]))
        object.__setattr__(self, "pixel_size", positive_pair("pixel_size", self.pixel_size))

    @classmethod
    def from_result(cls, model: Retriever) -> "Beam":
        """A fitted estimator's probe, where it enters the sample.

        The probe of a near-field cone beam is given in the plane of its nominal focus, since the
        sample's pixels are too coarse for its curvature.
        """
        state = state_of(model)
        geometry = state.geometry
        if geometry is None or not (geometry.wavelength and geometry.pixel_size):
            raise ValueError(
                "The probe cannot be propagated without its lengths. Fit with wavelength (or "
                "energy, or voltage) and pixel_size, or give them to Beam."
            )
        if geometry.surface_tilt:
            raise ValueError(
                "The probe of a tilted surface is the beam's footprint on it, and is not "
                "propagated. Measure the beam on a sample in transmission."
            )
        beam = cls(to_host(state.probe), geometry.pixel_size, geometry.wavelength)
        if geometry.focus_distance is None:
            return beam
        return _in_focus_of_cone(beam, geometry.focus_distance)

    @property
    def intensity(self) -> HostArray:
        """The sum of the modes' squared magnitudes."""
        return intensity(self.modes)

    @property
    def mode_shares(self) -> HostArray:
        """The share of the power in each of the orthogonal modes, strongest first."""
        return mode_shares(self.modes)

    def propagated(self, distance: float) -> "Beam":
        """The beam so many metres further downstream, by Fresnel's propagator.

        The distance counts from this beam's `place`, which need not be the sample.
        The window follows the beam's axis, and grows by as much as the beam can spread.
        """
        if not math.isfinite(distance):
            raise ValueError(f"distance must be a length in metres; got {distance!r}.")
        rays = rays_of(self.modes, self.pixel_size, self.wavelength)
        margins = np.ceil(abs(distance) * rays.widest / self.pixel_size)
        sides = self.modes.shape[1:] + 2 * margins
        if len(self.modes) * sides.prod() > MOST_PIXELS:
            raise ValueError(
                f"After {distance:g} m the beam would be {sides.max():.3g} pixels wide. Give a "
                "shorter distance, in metres."
            )
        shape = int(sides[0]), int(sides[1])
        angles = angles_of(shape, self.pixel_size, self.wavelength)
        down, across = (
            fresnel_factor(along - mean, distance, self.wavelength)
            for along, mean in zip(angles, rays.direction, strict=True)
        )
        modes = fft.ifft2(fft.fft2(padded(self.modes, shape)) * np.outer(down, across))
        return replace(self, modes=modes, place=self.place + distance)


def fresnel_factor(angles: HostArray, distance: float, wavelength: float) -> HostArray:
    """The phase that plane waves at these angles from the axis gain over a distance."""
    return np.exp(-1j * np.pi * distance * angles**2 / wavelength)


def _in_focus_of_cone(flattened: Beam, focus_distance: float) -> Beam:
    """The wave in the nominal focus, from that at the sample without the cone's curvature.

    That curvature cancels the one in Fresnel's integral, which leaves a Fourier transform.
    """
    shape = 2 * flattened.modes.shape[1], 2 * flattened.modes.shape[2]
    at_corner = fft.ifftshift(padded(flattened.modes, shape), axes=(1, 2))
    angles = angles_of(shape, flattened.pixel_size, flattened.wavelength)
    down, across = (fresnel_factor(x, focus_distance, flattened.wavelength) for x in angles)
    modes = fft.fftshift(fft.ifft2(at_corner, norm="ortho") * np.outer(down, across), axes=(1, 2))
    pixel_size = [focus_distance * along[1] for along in angles]
    return Beam(modes, pixel_size, flattened.wavelength, -focus_distance)


def on_turned_axes(beam: Beam, degrees: float) -> Beam:
    """The beam on square pixels, whose rows run at this angle from across towards down."""
    if not degrees:
        return beam
    fine = beam.modes
    for axis in (1, 2):  # splines are exact only well below the sampling's limit
        fine = signal.resample(fine, 2 * fine.shape[axis], axis=axis)
    pitch = min(beam.pixel_size)
    side = math.ceil(np.hypot(*np.multiply(beam.modes.shape[1:], beam.pixel_size)) / pitch)
    sine, cosine = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
    turn = np.array([[cosine, sine], [-sine, cosine]])
    to_fine = turn * 2 * pitch / np.array(beam.pixel_size)[:, None]
    offset = np.array(fine.shape[1:]) / 2 - to_fine @ np.full(2, side / 2)
    modes = [ndimage.affine_transform(mode, to_fine, offset, (side, side)) for mode in fine]
    return replace(beam, modes=np.array(modes), pixel_size=pitch)
