"""Linear maps of the positions. A row of positions is multiplied by the map on its right."""

import itertools

import numpy as np

from ..arrays import HostArray
from .scan import ORIENTATIONS, Scan

IDENTITY, MIRROR = np.eye(2), np.diag([1.0, -1.0])
FLIPS = [
    np.diag(signs)[list(axes)].astype(float)
    for axes in ((0, 1), (1, 0))
    for signs in itertools.product((1, -1), repeat=2)
]


def rotation(angle: float) -> HostArray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def pitch_of(scan: Scan) -> HostArray:
    """The sides of a pixel, in units of the square pixel of the same area."""
    sides = np.array((scan.geometry and scan.geometry.pixel_size) or (1.0, 1.0))
    return sides / np.sqrt(sides.prod())


def in_pixels(turn: HostArray, pitch: HostArray) -> HostArray:
    """A map of lengths, as a map of positions. With ``1 / pitch`` it goes the other way."""
    return pitch[:, None] * turn / pitch


def orientation_map(case: str, pitch: HostArray) -> HostArray:
    """That of `Scan.oriented`."""
    if case not in ORIENTATIONS:
        raise ValueError(f"orientation must be one of {' '.join(ORIENTATIONS)}; got {case!r}.")
    columns = [float(f"{x[0]}1") * IDENTITY["yx".index(x[1])] for x in (case[:2], case[2:])]
    return in_pixels(np.transpose(columns), pitch)


def is_near(first: HostArray, second: HostArray, tolerance: float) -> bool:
    return bool(np.abs(first - second).max() < tolerance)


def affine_part(given: HostArray, refined: HostArray) -> HostArray:
    """The linear map that a refinement has applied to the positions."""
    given, refined = (x - x.mean(axis=0) for x in (given, refined))
    # Errors in the given positions would bias a regression on those.
    return np.linalg.inv(IDENTITY + np.linalg.lstsq(refined, given - refined, rcond=1e-2)[0])


def opposite(planes: HostArray) -> HostArray:
    """Each plane turned by half a turn about its middle pixel."""
    return np.roll(planes[..., ::-1, ::-1], [1 - n % 2 for n in planes.shape[-2:]], (-2, -1))
