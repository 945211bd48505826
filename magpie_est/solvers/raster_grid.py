"""The grid that a regular raster leaves in the image.

Whatever has the raster's period can move between the object and the probe, and no frame changes.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..arrays import HostArray, move, to_host
from ..state import State

MIN_CELLS = 25
REGULAR = 0.05  # pixels rms off a lattice; any more, and the positions pin its period down
STRONG = 5.0  # times the power of the frequencies around, for a peak of the grid
LEAST_SHARE = 0.001  # of the power of the image's detail, in all the peaks together
CRYSTAL_SHARE = 0.5  # likewise; only a crystal that the raster happens to match has more
MAX_SIDE = 1024  # pixels of the image that are looked at


class Grid(NamedTuple):
    frequencies: HostArray  # a row for each wave, in cycles per pixel
    amplitudes: HostArray
    share: float  # of the power of the image's detail


def lattice(positions: HostArray) -> HostArray | None:
    """The two steps of a regular raster, as rows; None for any other scan."""
    if len(np.unique(positions, axis=0)) < MIN_CELLS:
        return None
    middle = positions[np.argmin(np.abs(positions - positions.mean(axis=0)).sum(axis=1))]
    near = positions[KDTree(positions).query(middle, k=MIN_CELLS)[1]] - middle
    first, *others = (x for x in near if x.any())
    second = next((x for x in others if abs(np.linalg.det([first, x])) > 0.5 * first @ first), None)
    if second is None:
        return None
    cells = np.rint(np.linalg.solve(np.array([first, second]).T, (positions - middle).T).T)
    steps = np.linalg.lstsq(cells, positions - middle)[0]
    return steps if np.std(cells @ steps - (positions - middle)) < REGULAR else None


def _waves(frequencies: HostArray, start: float, size: int) -> HostArray:
    return np.exp(2j * np.pi * np.outer(frequencies, start + np.arange(size)))


def find_grid(state: State) -> Grid | None:
    """The waves with the raster's period that stand out in the image, or None if there are none."""
    if (steps := lattice(state.positions)) is None:
        return None
    window, origin = np.array(state.probe.shape[1:]), np.array(state.canvas.origin)
    low, high = (f(state.positions, axis=0) + window / 2 - origin for f in (np.min, np.max))
    low = np.maximum(low, (low + high - MAX_SIDE) / 2).astype(int)
    high = np.minimum(high, low + MAX_SIDE).astype(int)
    period = float(np.linalg.norm(steps, axis=1).max())
    if (high - low).min() < 4 * period:
        return None
    image = to_host(state.image[low[0] : high[0], low[1] : high[1]]).astype(complex)
    smooth = ndimage.gaussian_filter(image, period / 2)
    power = np.abs(smooth) ** 2
    detail = (image - smooth) * smooth.conj() / (power + 0.1 * power.mean())
    taper = np.outer(*map(np.hanning, image.shape))

    orders = np.indices((2 * int(period) + 1,) * 2).reshape(2, -1).T - int(period)
    frequencies = orders @ np.linalg.inv(steps).T
    frequencies = frequencies[
        orders.any(axis=1) & ((frequencies >= -0.5) & (frequencies < 0.5 - 1e-3)).all(axis=1)
    ]

    def amplitudes(f: HostArray) -> HostArray:
        rows, columns = (_waves(-f[:, i], low[i], image.shape[i]) for i in (0, 1))
        return np.sum(rows @ (taper * detail) * columns, axis=1) / taper.sum()

    # Straight edges make streaks in the spectrum, so a peak must stand out in every direction.
    offsets = 2.5 * np.array([(1, 0), (0, 1), (1, 1), (1, -1)]) / (high - low)
    beside = [[amplitudes(frequencies + k * x) for k in (-1, 1)] for x in offsets]
    around = np.mean(np.abs(beside) ** 2, axis=1).max(axis=0)
    found = amplitudes(frequencies)
    peaks = np.abs(found) ** 2 > STRONG * around
    share = np.sum(np.abs(found[peaks]) ** 2) / np.average(np.abs(detail) ** 2, weights=taper)
    return Grid(frequencies[peaks], found[peaks], float(share)) if peaks.sum() >= 2 else None


def without_grid(state: State) -> State | None:
    """The same model, with the grid moved to the probe. None if there is no grid to see."""
    grid = find_grid(state)
    if grid is None or not LEAST_SHARE < grid.share < CRYSTAL_SHARE:
        return None
    window, origin = state.probe.shape[1:], np.array(state.canvas.origin)

    def pattern(start: HostArray, shape: tuple[int, ...]) -> HostArray:
        rows, columns = (_waves(grid.frequencies[:, i], start[i], shape[i]) for i in (0, 1))
        return (rows.T * grid.amplitudes) @ columns

    state, n_slices = state.copy(), state.object.shape[0]
    on_object = np.exp(-pattern(np.zeros(2), state.canvas.shape) / n_slices)
    on_probe = np.exp(pattern(state.positions[0] - origin, tuple(window)))
    state.object = state.object * move(on_object, state.object, state.object.dtype)
    state.basis = state.basis * move(on_probe, state.probe, state.probe.dtype)
    state.previous = state.previous_probe = state.snapshots = None
    return state
