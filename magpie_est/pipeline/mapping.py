"""A map of the positions, made tidy and put into words."""

import math

import numpy as np

from ..arrays import HostArray
from ..report import CORRECTION, Finding
from ..scan.maps import FLIPS, IDENTITY, MIRROR, in_pixels, is_near

SNAP = 0.02  # a map that is this near to a swap or a mirror, about a degree, is taken for one
NAMES = {
    1: "Mirrored the positions' columns.",
    2: "Mirrored the positions' rows.",
    4: "Swapped the axes of the positions.",
}


def snapped(linear: HostArray, pitch: HostArray) -> HostArray:
    """The swap or mirror that is very near to this map of positions, or else the map itself."""
    flips = (in_pixels(flip, pitch) for flip in FLIPS)
    return next((flip for flip in flips if is_near(flip, linear, SNAP)), linear)


def describe_map(linear: HostArray, pitch: HostArray) -> Finding:
    """What was done to the positions: a mirror of their columns, then a turn and a scale."""
    lengths = in_pixels(linear, 1 / pitch)
    left, sizes, right = np.linalg.svd(lengths)
    is_mirrored = bool(np.linalg.det(lengths) < 0)
    turn = (MIRROR if is_mirrored else IDENTITY) @ left @ right
    degrees = math.degrees(math.atan2(turn[0, 1], turn[0, 0]))
    factors = dict.fromkeys(f"{size:.2f}" for size in sizes[::-1])
    parts = ["mirrored their columns"] * is_mirrored
    parts += [f"turned them by {degrees:.1f} degrees"] * bool(round(degrees, 1))
    parts += [f"scaled them by {' to '.join(factors)}"] * (list(factors) != ["1.00"] or not parts)
    named = (text for index, text in NAMES.items() if is_near(lengths, FLIPS[index], 1e-6))
    sentence = next(named, f"Moved the positions: {', '.join(parts)}.")
    figures = {"mirrored": is_mirrored, "degrees": degrees, "scales": sizes.tolist()}
    return Finding("mapped_positions", CORRECTION, sentence, figures)
