"""Moving the positions between epochs: first all together, then each by itself."""

from dataclasses import replace

import numpy as np

from ..arrays import HostArray
from ..engines import Engine, Outcome
from ..physics.position_refinement import position_moves
from ..state import State

FIRST_EPOCH = 2  # an object with no features yet says nothing about positions
FIRST_OWN_EPOCH = 5
DRIFT_DEGREE = 3
LARGE_MOVE = 1.25  # pixels rms
SEARCH_EVERY, LAST_SEARCH = 3, 100  # epochs
GAINED = 0.1  # of the first epoch's misfit
CANDIDATES, LEAST_REACH = 24, 3.0
HOME_ADVANTAGE = 1.3  # a frame has printed itself on the object where it is


def smooth_part(positions: HostArray, moves: HostArray, weights: HostArray) -> HostArray:
    """The affine map plus slow drift in time that best explains `moves`."""
    centred = positions - positions.mean(axis=0)
    time = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(moves)), DRIFT_DEGREE)
    basis, root = np.hstack([centred / (centred.std() or 1), time]), np.sqrt(weights)[:, None]
    return basis @ np.linalg.lstsq(root * basis, root * moves, rcond=1e-2)[0]


def turning_part(positions: HostArray, earlier: HostArray) -> HostArray:
    """The turn and shear in their last move. These drag the object along, and are as slow as it.

    A change of scale is left out: a refined probe's defocus mimics it, so it wanders.
    """
    centred = positions - positions.mean(axis=0)
    change = np.linalg.lstsq(centred, positions - earlier, rcond=1e-2)[0]
    return centred @ (change - np.trace(change) / 2 * np.eye(2))


def search_moves(state: State, engine: Engine) -> HostArray:
    """For each frame, a jump to the best of some places around its given one, or none.

    A gradient sees no further than the sample's features are wide.
    """
    back = state.given_positions - state.positions
    offsets = state.rng().normal(0, max(1.3 * _moved(state), LEAST_REACH), (CANDIDATES, 1, 2))
    jumps = np.concatenate([np.zeros((1, *back.shape)), back + offsets])
    misfits = np.array(
        [engine.evaluate(replace(state, positions=state.positions + x)).misfits for x in jumps]
    )
    misfits[0] *= HOME_ADVANTAGE
    return jumps[misfits.argmin(axis=0), np.arange(len(back))]


def _moved(state: State) -> float:
    return float(np.sqrt(np.mean((state.positions - state.given_positions) ** 2)))


def _is_time_to_search(state: State, step: float) -> bool:
    is_due = FIRST_OWN_EPOCH <= state.age < LAST_SEARCH and state.age % SEARCH_EVERY == 0
    return is_due and step == 1 and _moved(state) > LARGE_MOVE


def _may_be_lost(state: State, outcome: Outcome) -> HostArray:
    """All frames while the fit has gained little, and then those that stand out."""
    has_gained = bool(state.misfits) and outcome.measures.misfit < GAINED * state.misfits[0]
    return outcome.misfits > has_gained * 3 * np.median(outcome.misfits)


def gradient_moves(state: State, outcome: Outcome) -> HostArray:
    """The move that each frame asks for. In the first epochs the frames only move together."""
    curvature = outcome.position_curvature
    moves = np.nan_to_num(position_moves(outcome.position_pull, curvature, float(curvature.mean())))
    if state.age >= FIRST_OWN_EPOCH:
        return moves
    weights = np.nan_to_num(curvature.sum(axis=1) / curvature.sum()) * (outcome.misfits > 0)
    return smooth_part(state.positions, moves, weights)


def move_positions(
    state: State, moves: HostArray, outcome: Outcome, step: float, engine: Engine
) -> None:
    """Take a share `step` of the moves. Frames that seem lost may jump instead."""
    if _is_time_to_search(state, step):
        is_lost = _may_be_lost(state, outcome)
        if is_lost.any():
            jumps = search_moves(state, engine)
            moves = np.where((is_lost & jumps.any(axis=1))[:, None], jumps, moves)
    # Moving every window alike only moves the object, so the mean position stays.
    state.positions = state.positions + step * (moves - moves.mean(axis=0))
