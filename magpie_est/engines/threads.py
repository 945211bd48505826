"""Dealing a block's frames to threads."""

import numpy as np

from ..arrays import HostArray, Shape
from .engine import Group
from .schedule import waves

# Handing work to a thread takes about as long as updating this many pixels.
MIN_PIXELS_PER_LANE = 2**16


def _taper(frames: HostArray, n_threads: int) -> list[HostArray]:
    """Ever smaller pieces, so that threads finish together even on cores of unequal speed."""
    pieces = []
    while len(frames):
        size = -(-len(frames) // (n_threads + 1))
        pieces.append(frames[:size])
        frames = frames[size:]
    return pieces


def exact_groups(
    corners: HostArray, order: HostArray, window: Shape, n_threads: int, *, writes: bool
) -> list[Group]:
    """Groups of independent pieces that give the sequential result, to the bit."""
    groups: list[Group] = []
    for wave in waves(corners, order, window) if writes else [order]:
        worth = len(wave) * window[0] * window[1] // MIN_PIXELS_PER_LANE
        lanes = _taper(wave, n_threads) if min(n_threads, worth, len(wave)) > 1 else [wave]
        if len(lanes) == 1 and groups and len(groups[-1]) == 1:
            groups[-1] = [np.concatenate([*groups[-1], wave])]
        else:
            groups.append(lanes)
    return groups
