"""Bringing a fitted state to a scan: for a warm start, or to predict and score."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, HostArray, move, to_host
from ..scan import Scan
from ..scan.canvas import Canvas
from ..scan.checks import check_together
from ..solvers.state import State


def _check_frames(state: State, scan: Scan) -> None:
    if scan.frame_shape != (fitted := tuple(state.probe.shape[1:])):
        raise ValueError(
            f"data has frames of shape {scan.frame_shape}, but the fit's were {fitted}."
        )


def fitted_positions(state: State, scan: Scan) -> HostArray:
    """The scan's positions, with those that the fit refined replaced by the refined ones."""
    _check_frames(state, scan)
    check_together("data", scan.frames, "the fitted probe", state.probe)
    if not state.canvas.holds(Canvas.around(scan.positions, scan.frame_shape)):
        raise ValueError(
            "data has positions outside the fitted object. Fit on a selection, scan[indices], of "
            "one Scan that holds all the frames, or give it a larger object_shape."
        )
    if np.array_equal(scan.positions, state.given_positions):
        return state.positions
    if np.array_equal(state.positions, state.given_positions):
        return scan.positions
    refined = dict(zip(map(tuple, state.given_positions), state.positions, strict=True))
    return np.array([refined.get(tuple(position), position) for position in scan.positions])


def is_same_data(state: State, scan: Scan, total_counts: float) -> bool:
    same_counts = math.isclose(total_counts, state.total_counts, rel_tol=1e-6)
    return same_counts and np.array_equal(scan.positions, state.given_positions)


def continued_state(state: State, scan: Scan, probe: Array, total_counts: float) -> State:
    """`state`, to be continued on `scan` where `probe` is.

    A refined probe carries over. Other data keep the object but none of the solver's memory.
    """
    _check_frames(state, scan)
    if scan._canvas != state.canvas:
        raise ValueError(
            f"warm_start needs the same object as the last fit, {state.canvas.shape} pixels from "
            f"{state.canvas.origin}; data gives {scan.object_shape} from {scan.origin}. "
            "Use selections of one Scan, or set warm_start=False."
        )

    def moved(x: Any) -> Any:
        if isinstance(x, list):
            return [moved(item) for item in x]
        return (
            x
            if x is None
            else move(x if type(x) is type(probe) else to_host(x), probe, probe.dtype)
        )

    names = ("object", "probe", "previous", "previous_probe", "phases", "steps", "gradient_changes")
    arrays = {name: moved(getattr(state, name)) for name in names}
    state = replace(state, dc=scan.dc, geometry=scan.geometry, **arrays)
    same = is_same_data(state, scan, total_counts)
    if state.probe_power is None:
        same = same and np.array_equal(to_host(probe), to_host(state.probe))
        state.probe = probe
    if same:
        return state
    return replace(
        state,
        positions=fitted_positions(state, scan),
        given_positions=scan.positions,
        total_counts=total_counts,
        phases=None,
        previous=None,
        previous_probe=None,
        momentum_age=0,
        misfits=[],
        steps=[],
        gradient_changes=[],
    )
