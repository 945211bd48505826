"""What is believed about the instrument: its pupil, and its LEDs' places and brightness.

The estimators see a ptychographic scan. Its object is the specimen's spectrum, its probe is the
pupil, and an LED's tilt is a position. They transform forwards where a lens transforms back, so
all that lies in the pupil's plane is held turned by half a turn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..arrays import HostArray, Shape
from .stack import ImageStack, directions

# Zernike's polynomials as (radial order, azimuthal order). A negative one has the sine.
ABERRATIONS = {
    "defocus": (2, 0),
    "astigmatism": (2, 2),
    "oblique astigmatism": (2, -2),
    "coma along rows": (3, 1),
    "coma along columns": (3, -1),
    "trefoil": (3, 3),
    "oblique trefoil": (3, -3),
    "spherical aberration": (4, 0),
}
RADIAL_PARTS = {  # coefficients of the powers of the radius, lowest first
    (2, 0): (-1, 0, 2),
    (2, 2): (0, 0, 1),
    (3, 1): (0, -2, 0, 3),
    (3, 3): (0, 0, 0, 1),
    (4, 0): (1, 0, -6, 0, 6),
}
RIM_WIDTH = 0.5  # pixels rms; a sharper rim rings when it is moved by part of a pixel


@dataclass(frozen=True, eq=False)
class Microscope:
    """One value of all that the steps find out about the instrument."""

    numerical_aperture: float
    aberrations: HostArray  # the rms phase of each of `ABERRATIONS`, in radians
    leds: HostArray  # (N, 2), in metres
    brightness: HostArray  # (N,)


def phase_per_defocus(numerical_aperture: float, wavelength: float) -> float:
    """The rms phase of Zernike's defocus for each metre of defocus, to the paraxial order."""
    phase_at_rim = -np.pi * numerical_aperture**2 / wavelength
    return float(phase_at_rim / (2 * np.sqrt(3)))


class PupilPlane:
    """The grid of the spectrum of an image of some shape, on which pupils are drawn."""

    def __init__(self, stack: ImageStack, shape: Shape, numerical_aperture: float) -> None:
        self.shape, self.led_distance = shape, stack.led_distance
        self.pixels_per_sine = np.array(shape) * stack.pixel_size / stack.wavelength
        radii = numerical_aperture * self.pixels_per_sine
        self.radius = float(radii.min())  # in pixels
        rows = (shape[0] // 2 - np.arange(shape[0]))[:, None] / radii[0]
        columns = (shape[1] // 2 - np.arange(shape[1])) / radii[1]
        radius, azimuth = np.hypot(rows, columns), np.arctan2(columns, rows)
        self.aperture = ndtr((1 - radius) * self.radius / RIM_WIDTH).astype(np.float32)
        polynomials = [_zernike(*orders, radius, azimuth) for orders in ABERRATIONS.values()]
        self._polynomials = np.array(polynomials, np.float32)

    def pupil(self, aberrations: HostArray) -> HostArray:
        """The pupil with these aberrations, as the estimators' probe."""
        phase = np.tensordot(aberrations.astype(np.float32), self._polynomials, axes=1)
        return self.aperture * (np.cos(phase) + 1j * np.sin(phase))

    def positions(self, leds: HostArray) -> HostArray:
        """Where each LED puts the pupil on the spectrum, in pixels from its middle."""
        return directions(leds, self.led_distance) * self.pixels_per_sine


def _zernike(order: int, turns: int, radius: HostArray, azimuth: HostArray) -> HostArray:
    """Zernike's polynomial, with an rms of 1 over the unit disc."""
    radial = np.polynomial.polynomial.polyval(radius, RADIAL_PARTS[order, abs(turns)])
    angular = np.sin(-turns * azimuth) if turns < 0 else np.cos(turns * azimuth)
    return np.sqrt((order + 1) * (2 if turns else 1)) * radial * angular
