"""Fixing what the data leave open about a refined probe: its power, its place and its modes."""

import numpy as np

from ..arrays import Array, copy, move, namespace, to_host
from ..physics.probe_refinement import centroid, mix, orthogonal_mixing, power
from ..physics.propagation import fft2, ifft2
from ..state import State

MAX_PROBE_DRIFT = 1 / 32  # of the frame's size


def orthogonalize(state: State) -> None:
    """Mix the modes, and with them all that is remembered per mode."""
    mixing = orthogonal_mixing(state.probe)
    state.probe = mix(mixing, state.probe)
    if state.previous_probe is not None:
        state.previous_probe = mix(mixing, state.previous_probe)
    if state.phases is not None:
        state.phases = mix(mixing, state.phases)


def hold_to_aperture(state: State) -> None:
    """Take from the probe whatever light it sends outside its aperture."""
    aperture = move(state.aperture, state.probe, state.probe.dtype)
    state.basis = ifft2(fft2(state.basis) * aperture)


def hold_probe(state: State, *, hold_power: bool, hold_centre: bool) -> None:
    """Undo fading and drifting, which the data cannot see if the object makes up for them."""
    xp = namespace(state.probe)
    *centre, now = to_host(xp.concat([centroid(state.probe), power(state.probe)[None]])).tolist()
    if not 0 < now < np.inf:
        return  # the sweep that follows reports the divergence
    if hold_power:
        scale = (state.probe_power / now) ** 0.5
        per_slice = scale ** (-1 / state.object.shape[0])
        state.basis = state.basis * scale
        state.object *= per_slice
        if state.previous is not None:
            state.previous *= per_slice
        if state.previous_probe is not None:
            state.previous_probe = state.previous_probe * scale
    drift = np.array(centre) - np.asarray(state.probe_centre)
    limit = np.maximum(MAX_PROBE_DRIFT * np.array(state.probe.shape[1:]), 1)
    if hold_centre and (np.abs(drift) > limit).any():
        rows, columns = (-round(x) for x in drift)
        state.basis = xp.roll(state.basis, (rows, columns), axis=(1, 2))
        state.object = _slide(state.object, rows, columns)
        state.previous = state.previous_probe = None


def _slide(slices: Array, rows: int, columns: int) -> Array:
    """`slices` moved by whole pixels, with their edge repeated."""
    xp = namespace(slices)
    for axis, shift in ((1, rows), (2, columns)):
        source = np.clip(np.arange(slices.shape[axis]) - shift, 0, slices.shape[axis] - 1)
        slices = xp.take(slices, move(source, slices), axis=axis)
    return copy(slices)
