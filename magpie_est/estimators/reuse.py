"""Bringing a fitted state to a scan: for a warm start, or to predict and score."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, to_host
from ..physics.variation import from_neighbours
from ..scan import Scan, access
from ..scan.canvas import Canvas
from ..scan.checks import check_together
from ..state import State


def _check_frames(state: State, scan: Scan) -> None:
    if scan.frame_shape != (fitted := tuple(state.probe.shape[1:])):
        raise ValueError(
            f"data has frames of shape {scan.frame_shape}, but the fit's were {fitted}."
        )


def state_for(state: State, scan: Scan) -> State:
    """The fitted model at the scan's frames.

    A frame that the fit has seen keeps its refined position, its gain and its weights. Any other
    has its given position, a gain of 1 and its neighbours' weights.
    """
    _check_frames(state, scan)
    check_together("data", scan.frames, "the fitted probe", state.probe)
    if not state.canvas.holds(Canvas.around(scan.positions, scan.frame_shape)):
        raise ValueError(
            "data has positions outside the fitted object. Fit on a selection, scan[indices], of "
            "one Scan that holds all the frames, or give it a larger object_shape."
        )
    placed = replace(state, dc=scan.dc, geometry=scan.geometry or state.geometry)
    if np.array_equal(scan.positions, state.given_positions):
        return placed
    distance, nearest = KDTree(state.given_positions).query(scan.positions)
    seen = distance == 0
    placed.given_positions = scan.positions
    placed.positions = np.where(seen[:, None], state.positions[nearest], scan.positions)
    if state.gains is not None:
        placed.gains = np.where(seen, state.gains[nearest], 1.0)
    if state.weights is not None:
        placed.weights = from_neighbours(state.weights, state.given_positions, scan.positions)
    return placed


def is_same_data(state: State, scan: Scan, total_counts: float) -> bool:
    same_counts = math.isclose(total_counts, state.total_counts, rel_tol=1e-6)
    return same_counts and np.array_equal(scan.positions, state.given_positions)


def continued_state(state: State, scan: Scan, probe: Array, total_counts: float) -> State:
    """`state`, to be continued on `scan` where `probe` is.

    A refined probe carries over. Other data keep the object but none of the solver's memory.
    """
    _check_frames(state, scan)
    if access.canvas(scan) != state.canvas:
        raise ValueError(
            f"warm_start needs the same object as the last fit, {state.canvas.shape} pixels from "
            f"{state.canvas.origin}; data gives {scan.object_shape} from {scan.origin}. "
            "Use selections of one Scan, or set warm_start=False."
        )

    state = replace(state.moved_to(probe), dc=scan.dc, geometry=scan.geometry)
    same = is_same_data(state, scan, total_counts)
    if state.probe_power is None:
        same = same and np.array_equal(to_host(probe), to_host(state.probe))
        state.probe = probe
    if same:
        return state
    return replace(state_for(state, scan).without_memory(), total_counts=total_counts)
