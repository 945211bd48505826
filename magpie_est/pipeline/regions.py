"""The part of an image that is worth measuring on, and smooth surfaces over it."""

import numpy as np

from ..arrays import HostArray, to_host
from ..physics.probe_refinement import centroid
from ..state import State

EDGE = 0.1  # of the positions on each side, which are left out so that a round scan covers the rest
LARGEST_SIDE = 512  # pixels


def scanned_area(state: State) -> tuple[slice, ...]:
    """The rectangle that the beam's centre went over, or the middle of that if it is large."""
    centres = state.positions - state.canvas.origin + to_host(centroid(state.probe))
    low, high = np.quantile(centres, [EDGE, 1 - EDGE], axis=0).astype(int)
    margins = np.maximum((high - low - LARGEST_SIDE) // 2, -2)
    starts, stops = np.maximum(low + margins, 0), high + 1 - margins
    return tuple(map(slice, starts.tolist(), stops.tolist()))


def cubic_surface(positions: HostArray, values: HostArray) -> HostArray:
    """The cubic surface that fits the values best, at their positions."""
    rows, columns = (positions - positions.mean(axis=0)).T / (positions.std() or 1)
    terms = np.polynomial.polynomial.polyvander2d(rows, columns, (3, 3))
    return terms @ np.linalg.lstsq(terms, values, rcond=1e-6)[0]
