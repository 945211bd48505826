"""A wave as a bundle of rays, from the moments of its pupil."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..arrays import HostArray, Shape
from ..physics.projection import intensity

BRIGHT = 0.05  # of the pupil's usual brightness; a fit's noise beyond would dominate any moment


class Rays(NamedTuple):
    """Angles are in radians, lengths in metres, and pairs (down, across)."""

    direction: HostArray  # the rays' mean
    divergence: HostArray  # rms, about that
    widest: HostArray  # the largest angle from it
    places: HostArray  # how far downstream the bundle is narrowest
    astigmatism: float  # from the first line focus to the second
    astigmatism_degrees: float  # in which the first is narrow, from across towards down


def padded(modes: HostArray, shape: Shape) -> HostArray:
    """The modes in a larger window, with the same middle pixel."""
    before = np.array(shape) // 2 - np.array(modes.shape[1:]) // 2
    after = np.subtract(shape, modes.shape[1:]) - before
    return np.pad(modes, [(0, 0), *zip(before, after, strict=True)])


def angles_of(shape: Shape, pixel_size: tuple[float, float], wavelength: float) -> list[HostArray]:
    """The direction of each row and of each column of a spectrum."""
    return [wavelength * fft.fftfreq(n, pitch) for n, pitch in zip(shape, pixel_size, strict=True)]


def rays_of(modes: HostArray, pixel_size: tuple[float, float], wavelength: float) -> Rays:
    """Regress where each ray crosses the wave's plane on its direction."""
    shape = 2 * modes.shape[1], 2 * modes.shape[2]  # so that even a plane wave has a spread
    modes = padded(modes, shape)
    spectrum = fft.fft2(modes)
    light = intensity(spectrum)
    is_bright = light > BRIGHT * np.average(light, weights=light)
    weights = light[is_bright] / light[is_bright].sum()

    angles = np.array(np.meshgrid(*angles_of(shape, pixel_size, wavelength), indexing="ij"))
    direction = angles[:, is_bright] @ weights
    angles = angles[:, is_bright] - direction[:, None]
    crossings = np.empty_like(angles)
    for axis, pixels in enumerate(np.ogrid[: shape[0], : shape[1]]):
        moment = np.sum(spectrum.conj() * fft.fft2(pixels * modes), axis=0).real
        crossings[axis] = pixel_size[axis] * moment[is_bright] / light[is_bright]

    angle_covariance = (weights * angles) @ angles.T
    mixed_covariance = (weights * crossings) @ angles.T
    to_focus = -mixed_covariance @ np.linalg.pinv(angle_covariance)
    line_foci, axes = np.linalg.eigh((to_focus + to_focus.T) / 2)
    degrees = math.degrees(math.atan2(*axes[:, 0]))
    return Rays(
        direction=direction,
        divergence=np.sqrt(angle_covariance.diagonal()),
        widest=np.abs(angles).max(axis=1),
        places=-mixed_covariance.diagonal() / angle_covariance.diagonal(),
        astigmatism=float(line_foci[1] - line_foci[0]),
        astigmatism_degrees=(degrees + 90) % 180 - 90,
    )
