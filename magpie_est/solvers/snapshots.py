"""The image at a few well-lit pixels, epoch by epoch: enough to tell how it is changing."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..arrays import HostArray, to_host
from ..engines import Workload
from ..physics.projection import intensity
from ..scan.canvas import nearest_pixel, typical_step
from ..state import State

N_POINTS = 2048
SPARE = 3  # times as many points are drawn, to choose from
N_POSITIONS = 256
OUTLINE_ORDERS = 5  # cosines along each axis
LEAST_CONTRAST = 1e-3
MIN_STAGE = 4  # epochs
LONGEST_WAIT = 8  # epochs before a late stage is first looked at


def _draw_points(state: State) -> HostArray:
    """Pixels, drawn by the light that they get, within the area that the beam's centre went over.

    Beyond that area too few frames overlap, and the image never settles.
    """
    rng, light = np.random.default_rng(0), to_host(intensity(state.probe)).astype(float)
    drawn = rng.choice(light.size, SPARE * N_POINTS, p=light.ravel() / light.sum())
    offsets = np.stack(np.unravel_index(drawn, light.shape), axis=1)
    positions = state.given_positions
    points = nearest_pixel(rng.choice(positions, len(drawn))) + offsets
    distances = KDTree(positions + offsets.mean(axis=0)).query(points)[0]
    is_outside = distances > typical_step(positions)
    return points[np.argsort(is_outside, kind="stable")[:N_POINTS]].astype(np.int64)


def take(state: State, work: Workload) -> HostArray:
    """The image at the points, which are drawn when it is first asked for."""
    if state.snapshot_points is None:
        state.snapshot_points = _draw_points(state)
    return work.pixels(state.object, state.snapshot_points)


class Motion(NamedTuple):
    """Root mean squares."""

    drift: float  # the lasting change over the second half of the stage
    jitter: float  # the change in its last epoch


class Changes(NamedTuple):
    image: Motion  # over the image's contrast
    outline: Motion  # the same, of its lowest frequencies
    positions: Motion  # in pixels
    epochs: int  # in half the stage


def _is_kept(age: int) -> bool:
    """Epochs of a stage that are at most a quarter apart. Half of one is another."""
    return age % (1 << max(age.bit_length() - 3, 0)) == 0


def record(state: State, work: Workload) -> None:
    """Add this epoch's snapshot, and drop those that no later comparison needs."""
    positions = state.positions - state.given_positions
    positions = positions[:: -(-len(positions) // N_POSITIONS)] @ np.array([1, 1j])
    new = np.concatenate([take(state, work), positions]).astype(np.complex64)
    if state.snapshots is None:
        state.snapshots, state.snapshot_epochs = new[None], [state.epoch]
        return
    ages = np.array(state.snapshot_epochs) - state.snapshot_epochs[0]
    now = ages[-1] + 1
    keep = [a == 0 or a == now - 1 or (2 * a >= now - 1 and _is_kept(int(a))) for a in ages]
    state.snapshots = np.vstack([state.snapshots[keep], new])
    state.snapshot_epochs = [*np.array(state.snapshot_epochs)[keep].tolist(), state.epoch]


def begin_stage(state: State) -> None:
    assert state.snapshots is not None
    state.snapshots, state.snapshot_epochs = state.snapshots[-1:], state.snapshot_epochs[-1:]


def _rms(x: HostArray) -> float:
    return float(np.sqrt(np.mean(np.abs(x) ** 2)))


def _motion(since_half_and_last: list[HostArray], unit: float) -> Motion:
    whole, jitter = (_rms(change) / unit for change in since_half_and_last)
    return Motion(max(whole**2 - jitter**2, 0) ** 0.5, jitter)


def _steps(state: State, since: list[int]) -> tuple[list[HostArray], float]:
    """How the image has changed since these snapshots, and its contrast."""
    assert state.snapshots is not None and state.snapshot_points is not None
    image, *earlier = state.snapshots[[-1, *since], :N_POINTS].astype(complex)
    # The data leave a factor and a phase ramp open, so a change in those is none.
    gauge = np.linalg.qr(image[:, None] * np.c_[np.ones(N_POINTS), state.snapshot_points])[0]
    steps = [image - x - gauge @ (gauge.conj().T @ (image - x)) for x in earlier]
    return steps, _rms(image - image.mean()) + LEAST_CONTRAST * _rms(image) or 1.0


def jitter(state: State) -> float:
    """The image's change in the last epoch, over its contrast; 0 if it is not known."""
    if state.snapshots is None or len(state.snapshots) < 2:
        return 0.0
    (step,), contrast = _steps(state, [-2])
    return _rms(step) / contrast


def changes(state: State, least_epochs: int) -> Changes | None:
    """How the fit has moved in this stage, or None if it is too soon to tell."""
    assert state.snapshots is not None and state.snapshot_points is not None
    first, age = state.snapshot_epochs[0], state.epoch - state.snapshot_epochs[0]
    if age < max(least_epochs, min(first // 4, LONGEST_WAIT)) or not _is_kept(age):
        return None
    half = state.snapshot_epochs.index(first + age // 2)
    steps, contrast = _steps(state, [half, -2])
    image, points = state.snapshots[-1, :N_POINTS], state.snapshot_points
    angles = np.pi * (points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1)
    down, across = np.cos(angles.T[:, :, None] * np.arange(OUTLINE_ORDERS))
    waves = (down[:, :, None] * across[:, None]).reshape(N_POINTS, -1)
    smooth = np.linalg.qr(image[:, None] * waves)[0]
    outline = [smooth @ (smooth.conj().T @ step) for step in steps]
    moves = list(state.snapshots[-1, N_POINTS:] - state.snapshots[[half, -2], N_POINTS:])
    motions = _motion(steps, contrast), _motion(outline, contrast), _motion(moves, 1.0)
    return Changes(*motions, age // 2)
