"""What differs from frame to frame about the beam: its gain, and the weights of its variations."""

import numpy as np
from scipy.spatial import KDTree

from ..arrays import HostArray, move, namespace, to_host
from ..engines import Outcome
from ..physics.gains import best_change
from ..physics.probe_refinement import with_modes
from ..scan.statistics import typical_counts
from ..state import State

NEIGHBOURS = 8
SMOOTHER = 3.0  # times; under ordinary flicker a mean is less than twice as smooth as a median
LEAST_GAIN = 1e-4
OPAQUE = 0.05  # of the usual counts, for the brighter frames of a neighbourhood
FIRST_VARIATION_EPOCH = 3  # until then the frames' errors are those of the object
WEIGHT_STEP = 1.5
LARGEST_WEIGHT = 2.0  # a frame's step on a variation grows with its weight squared
SPACE_DEGREE, TIME_ORDERS = 3, 16
FADING = 0.3  # per epoch, of what follows the position


def nearby(values: HostArray, positions: HostArray, usable: HostArray) -> HostArray:
    """For each frame, a row with the values of the `usable` frames nearest to it."""
    ranks = list(range(1, min(NEIGHBOURS + 1, usable.sum()) + 1))
    return values[usable][KDTree(positions[usable]).query(positions, k=ranks)[1]]


def local_median(values: HostArray, positions: HostArray, usable: HostArray) -> HostArray:
    return np.median(nearby(values, positions, usable), axis=1)


def _usual_counts(totals: HostArray, positions: HostArray) -> HostArray:
    """What each frame would count under a steady beam, from its neighbours.

    Their median ignores a few odd frames. But it jumps about where two exposures are equally
    common, and then their geometric mean is far smoother.
    """
    is_lit = totals > 0
    neighbours = nearby(np.arange(len(totals)), positions, is_lit)
    median, logs = np.median(totals[neighbours], axis=1), np.log(totals[neighbours])
    median_roughness, mean_roughness = (
        np.mean(np.abs(x - x[neighbours].mean(axis=1))) for x in (np.log(median), logs.mean(axis=1))
    )
    return np.exp(logs.mean(axis=1)) if SMOOTHER * mean_roughness < median_roughness else median


def monitored_gains(flux: HostArray) -> HostArray:
    return np.maximum(flux / np.median(flux[flux > 0]), LEAST_GAIN)


def in_the_open(totals: HostArray, positions: HostArray) -> HostArray:
    """Whether each frame's gain can be told, which it cannot behind something opaque."""
    around = nearby(totals, positions, np.ones(len(totals), bool))
    return (totals > 0) & (np.quantile(around, 0.75, axis=1) > OPAQUE * typical_counts(totals))


def first_gains(totals: HostArray, positions: HostArray, flux: HostArray | None) -> HostArray:
    """The monitor, or else each frame's counts over its neighbours', which are absorbed alike."""
    if flux is not None:
        return np.where(totals > 0, monitored_gains(flux), 1.0)
    gains = np.maximum(totals / _usual_counts(totals, positions), LEAST_GAIN)
    return np.where(in_the_open(totals, positions), gains, 1.0)


def gain_changes(outcome: Outcome) -> HostArray:
    """The change of each gain's logarithm that the frames ask for."""
    return np.log(best_change(outcome.gain_pull, outcome.gain_curvature))


def move_gains(state: State, changes: HostArray, is_seen: HostArray, nominal: HostArray) -> None:
    """Change the gains' logarithms. Those that are not seen stay at their `nominal` values."""
    assert state.gains is not None
    logs = np.log(state.gains) + changes
    logs -= np.median(logs[is_seen])  # a factor that all share is the probe's or the object's
    state.gains = np.where(is_seen, np.maximum(np.exp(logs), LEAST_GAIN), nominal)


def set_variations(state: State, count: int) -> None:
    """Start `count` variations, unless there are that many."""
    if count == (0 if state.variations is None else state.variations.shape[0]):
        return
    state.variations = state.weights = state.focus_slope = None
    if count:
        state.variations = 0.1 * with_modes(state.probe[:1, ...], count + 1)[1:, ...]
        state.weights = np.zeros((len(state.positions), count), complex)


def slow_waves(n_frames: int, n_orders: int) -> HostArray:
    """Orthonormal columns that span a slow drift in time, from the constant on."""
    orders = np.arange(min(n_orders, n_frames))
    waves = np.cos(np.pi * np.outer(np.arange(n_frames) + 0.5, orders) / n_frames)
    return waves / np.linalg.norm(waves, axis=0)


def following_position(weights: HostArray, positions: HostArray) -> HostArray:
    """The part of the weights that is smooth in space, and that no drift in time explains.

    A tilt that follows the position looks like a curved phase, which is likelier the sample's.
    """
    count, scaled = len(weights), (positions - positions.mean(axis=0)) / (positions.std() or 1)
    powers = [(i, j) for i in range(SPACE_DEGREE + 1) for j in range(SPACE_DEGREE + 1 - i)]
    space = np.linalg.qr(np.prod(scaled[:, None] ** np.array(powers), axis=2))[0]
    time = slow_waves(count, TIME_ORDERS)
    space -= time @ (time.T @ space)
    return space @ (space.T @ weights)


def move_weights(state: State, outcome: Outcome, transmission: float, step: float) -> None:
    """Step the weights, and make them orthogonal: the variations carry the size."""
    assert state.weights is not None and state.variations is not None
    if state.age < FIRST_VARIATION_EPOCH:
        return
    xp, shape = namespace(state.variations), state.variations.shape
    flat = xp.reshape(state.variations, (shape[0], -1))
    gram = to_host(xp.conj(flat) @ flat.T).astype(complex) * transmission
    gram += 1e-3 * np.trace(gram).real * np.eye(len(gram))
    weights = state.weights + WEIGHT_STEP * step * np.linalg.solve(gram, outcome.weight_pulls.T).T
    weights -= FADING * step * following_position(state.weights, state.positions)
    weights -= weights.mean(axis=0)  # what all frames share is the probe's own
    if not np.isfinite(weights).all() or not weights.any():
        return
    left, sizes, right = np.linalg.svd(weights / np.sqrt(len(weights)), full_matrices=False)
    if len(sizes) == shape[0]:
        left *= np.sqrt(len(weights))
        excess = np.maximum(np.abs(left).max(axis=0) / LARGEST_WEIGHT, 1)
        mixing = move((sizes * excess)[:, None] * right, flat, flat.dtype)
        state.weights, state.variations = left / excess, xp.reshape(mixing @ flat, shape)


def flicker(totals: HostArray, positions: HostArray) -> HostArray:
    """How far each frame's counts jump, beyond what the sample does to those around it."""
    usable = totals > 0
    logs = np.log(np.where(usable, totals, 1))
    around = nearby(logs, positions, usable)
    usual = np.median(around, axis=1)
    spread = np.median(np.abs(around - usual[:, None]), axis=1)
    return usable * (np.abs(logs - usual) - NEIGHBOURS * spread)
