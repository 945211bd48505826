"""Bringing a fitted state to a scan: for a warm start, or to predict and score."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, to_host
from ..physics.variation import from_neighbours
from ..record import Record, match
from ..scan import Scan, access
from ..scan.canvas import Canvas
from ..scan.checks import check_together
from ..scan.checksum import agree
from ..scan.statistics import Statistics
from ..state import State


def _check_frames(state: State, scan: Scan, oversampling: int = 1) -> None:
    factor = 1 if "grid" in access.treatments(scan) else oversampling
    if scan.frame_shape != (fitted := tuple(n // factor for n in state.probe.shape[1:])):
        raise ValueError(
            f"data has frames of shape {scan.frame_shape}, but the fit's were {fitted}."
        )


def with_fitted_geometry(state: State, scan: Scan) -> Scan:
    """A scan that was loaded without the near field's lengths, or any optics, takes the fit's."""
    fitted, own = state.geometry, scan.geometry
    if fitted is not None and fitted.optics and not (own and own.optics):
        scan = (
            access.changed(scan, geometry=fitted)
            if fitted.near_field == access.is_near_field(scan)
            else scan
        )
    if fitted is None or not fitted.near_field:
        if access.is_near_field(scan):
            raise ValueError("data is in the near field, but the fit was not. Load it as it was.")
        return scan
    if access.is_near_field(scan):
        return scan
    if own is not None and own.pixel_size and not is_placed(state, scan):
        scan = scan.with_positions(scan.positions * np.divide(own.pixel_size, fitted.pixel_size))
    return access.changed(scan, geometry=fitted, dc=state.dc)


def is_placed(state: State, scan: Scan) -> bool:
    """Whether all of the scan's positions are the fit's own, before or after their refinement."""
    known = state.given_positions, state.positions
    return any((match(scan.positions, positions) >= 0).all() for positions in known)


def as_it_was_fitted(state: State, record: Record, scan: Scan, *, drop: bool) -> Scan:
    """The scan, or some of its frames, with the corrections that `reconstruct` made."""
    own_oversampling = scan.geometry.oversampling if scan.geometry else 1
    if not record.seams:  # which may widen the frames; `state_for` checks those
        _check_frames(state, scan, record.optics.get("oversampling", own_oversampling))
    if record.loaded is None:
        if len(scan) != len(state.positions) + len(record.dropped):
            return record.masked(scan)
        record = record.completed(scan.positions, state.given_positions, state.canvas)
    assert record.loaded is not None
    if (match(scan.positions, record.loaded) < 0).any() and is_placed(state, scan):
        return record.masked(scan)  # it has been calibrated
    return replace(record, canvas=state.canvas).applied(scan, drop=drop)


def state_for(state: State, scan: Scan) -> State:
    """The fitted model at the scan's frames.

    A frame that the fit has seen keeps its refined position, its gain and its weights. Any other
    has its given position, a gain of 1 and its neighbours' weights.
    """
    _check_frames(state, scan)
    check_together("data", scan.frames, "the fitted probe", state.probe)
    used = scan.positions if scan.set_aside.all() else scan.positions[~scan.set_aside]
    if not state.canvas.holds(Canvas.around(used, scan.frame_shape)):
        raise ValueError(
            "data has positions outside the fitted object. Fit on a selection, scan[indices], of "
            "one Scan that holds all the frames, or give it a larger object_shape."
        )
    placed = replace(state, dc=scan.dc, geometry=scan.geometry or state.geometry)
    if np.array_equal(scan.positions, state.given_positions):
        return placed
    nearest = match(scan.positions, state.given_positions)
    seen = nearest >= 0
    placed.given_positions = scan.positions
    placed.positions = np.where(seen[:, None], state.positions[nearest], scan.positions)
    if state.gains is not None:
        placed.gains = np.where(seen, state.gains[nearest], 1.0)
    if state.weights is not None:
        placed.weights = from_neighbours(state.weights, state.given_positions, scan.positions)
    return placed


def has_same_counts(state: State, statistics: Statistics) -> bool:
    """Whether these are the statistics of the fit's frames. Older results know only their total."""
    n_frames = len(statistics.totals)
    if state.checksums and not agree(state.checksums, statistics.checksums, n_terms=n_frames):
        return False
    return math.isclose(statistics.totals.sum(), state.total_counts, rel_tol=1e-6)


def continued_state(state: State, scan: Scan, probe: Array, statistics: Statistics) -> State:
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
    has_same_positions = np.array_equal(scan.positions, state.given_positions)
    same = has_same_positions and has_same_counts(state, statistics)
    if state.probe_power is None:
        same = same and np.array_equal(to_host(probe), to_host(state.probe))
        state.probe = probe
    state.checksums = statistics.checksums
    if same:
        return state
    total_counts = float(statistics.totals.sum())
    return replace(state_for(state, scan).without_memory(), total_counts=total_counts)
