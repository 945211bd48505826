"""The phase of an image without its jumps of 2 pi."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from ..arrays import HostArray

MOST_TEARS = 1e-3  # of the lit neighbours, in a phase that is called unwrapped


class Unwrapped(NamedTuple):
    phase: HostArray
    tears: float  # the share of lit neighbours that still differ by more than pi

    @property
    def is_safe(self) -> bool:
        """Noise, holes and cliffs leave tears. Beyond one, any number of turns may be missing."""
        return self.tears <= MOST_TEARS


def _neighbours(x: HostArray) -> tuple[HostArray, HostArray]:
    """The two ends of every link between adjacent pixels."""
    return np.r_[x[:-1].ravel(), x[:, :-1].ravel()], np.r_[x[1:].ravel(), x[:, 1:].ravel()]


def share_torn(phase: HostArray, lit: HostArray) -> float:
    are_lit = np.logical_and(*_neighbours(lit))
    torn = np.abs(np.subtract(*_neighbours(phase)))[are_lit] > np.pi
    return float(torn.mean()) if torn.size else 0.0


def _turns(phase: HostArray, lit: HostArray) -> HostArray:
    """The whole turns that each pixel lacks, summed along the smoothest paths that join them."""
    wave = np.exp(1j * phase)
    roughness = np.zeros(phase.shape)
    for axis in (0, 1):
        slope = np.roll(wave, -1, axis) * wave.conj()
        roughness += 1 - np.abs(ndimage.uniform_filter(slope, 3, mode="nearest"))
    steps = np.abs(np.angle(np.divide(*_neighbours(wave))))
    costs = 1 + steps + np.add(*_neighbours(np.where(lit, np.pi * roughness, 100)))
    pixels = np.arange(phase.size, dtype=np.int32)
    links = sparse.coo_array((costs, _neighbours(pixels.reshape(phase.shape))), (phase.size,) * 2)
    _, parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(links), 0, False)
    parents[0] = 0
    turns = np.rint((phase.flat[parents] - phase.ravel()) / (2 * np.pi))
    while parents.any():  # each round doubles the length of the path that has been summed
        turns, parents = turns + turns[parents], parents[parents]
    return turns.reshape(phase.shape)


def unwrapped(image: HostArray, lit: HostArray) -> Unwrapped:
    """The angle of `image` plus whole turns. As many lit pixels as can keep their value."""
    phase = np.angle(np.nan_to_num(image)).astype(float)
    if not share_torn(phase, lit):
        return Unwrapped(phase, 0.0)
    turns = _turns(phase, lit)
    values, counts = np.unique(turns[lit], return_counts=True)
    phase += 2 * np.pi * (turns - values[counts.argmax()])
    return Unwrapped(phase, share_torn(phase, lit))
