"""The phase of an image as people want to see it: without its ramp, and without jumps of 2 pi."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from .arrays import HostArray
from .metrics import remove_phase_ramp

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


def _tears(phase: HostArray, lit: HostArray) -> float:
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
    if not _tears(phase, lit):
        return Unwrapped(phase, 0.0)
    turns = _turns(phase, lit)
    values, counts = np.unique(turns[lit], return_counts=True)
    phase += 2 * np.pi * (turns - values[counts.argmax()])
    return Unwrapped(phase, _tears(phase, lit))


def binned(x: HostArray, factor: int) -> HostArray:
    height, width = np.array(x.shape) // factor
    return (
        x[: height * factor, : width * factor].reshape(height, factor, width, factor).mean((1, 3))
    )


def for_display(
    image: HostArray, lit: HostArray, *, remove_ramp: bool, unwrap: bool, binning: int = 1
) -> tuple[HostArray, list[str]]:
    """The phase, and what was done to it."""
    if remove_ramp:
        image = remove_phase_ramp(image, lit)
    image, lit = binned(image, binning), binned(lit, binning) > 0
    # The global phase is arbitrary; centring it keeps the picture from wrapping.
    image = image * np.exp(-1j * np.angle(image[lit].sum()))
    phase, done = np.angle(image), ["ramp removed"] * remove_ramp
    if unwrap and _tears(phase, lit):
        whole = unwrapped(image, lit)
        if not whole.is_safe:
            return phase, [*done, "not safe to unwrap"]
        if (np.abs(whole.phase - phase)[lit] > np.pi).any():
            return whole.phase, [*done, "unwrapped"]
    return phase, done
