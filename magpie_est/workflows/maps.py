"""Linear maps of the positions. A row of positions is multiplied by the map on its right."""

import itertools
import math

import numpy as np

from ..arrays import HostArray

IDENTITY = np.eye(2)
FLIPS = [
    np.diag(signs)[list(axes)].astype(float)
    for axes in ((0, 1), (1, 0))
    for signs in itertools.product((1, -1), repeat=2)
]


def rotation(angle: float) -> HostArray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def is_near(first: HostArray, second: HostArray, tolerance: float) -> bool:
    return bool(np.abs(first - second).max() < tolerance)


def snapped(linear: HostArray, tolerance: float) -> HostArray:
    """The swap or mirror that is this near, or else the map itself."""
    return next((x for x in FLIPS if is_near(x, linear, tolerance)), linear)


def opposite(planes: HostArray) -> HostArray:
    """Each plane turned by half a turn about its middle pixel."""
    return np.roll(planes[..., ::-1, ::-1], [1 - n % 2 for n in planes.shape[-2:]], (-2, -1))


def describe_map(linear: HostArray, pitch: HostArray) -> str:
    """What was done to the positions, in words."""
    lengths = linear * pitch / pitch[:, None]
    names = {4: "Swapped the axes of the positions", 1: "Mirrored the positions' columns"}
    names[2] = "Mirrored the positions' rows"
    for index, name in names.items():
        if is_near(lengths, FLIPS[index], 1e-6):
            return f"{name}."
    left, sizes, right = np.linalg.svd(lengths)
    turn, parts = left @ right, []
    if np.linalg.det(turn) < 0:
        parts, turn = ["mirrored their columns"], FLIPS[1] @ turn
    if abs(angle := math.degrees(math.atan2(turn[0, 1], turn[0, 0]))) > 0.05:
        parts.append(f"turned them by {angle:.1f} degrees")
    if np.abs(sizes - 1).max() > 0.002:
        even = sizes[0] < 1.02 * sizes[1]
        factor = f"{sizes.mean():.3f}" if even else f"{sizes[1]:.3f} to {sizes[0]:.3f}"
        parts.append(f"scaled them by {factor}")
    return f"Moved the positions: {', '.join(parts)}."
