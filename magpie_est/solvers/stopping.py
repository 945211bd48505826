"""When a fit has converged, and when its schedule moves on."""

import math
from collections.abc import Sequence

from ..engines import Measures
from . import schedule, snapshots
from .solver import Solver

NEAR_TOLERANCE = 1.2
NEGLIGIBLE_DRIFT = 0.01  # of the image's contrast
STILL = 0.005  # of the contrast, which no eye or measurement would miss
NEGLIGIBLE_MOVE = 0.05  # pixels
PATIENT_EPOCHS = 16
DENSE = 3.0  # times that an epoch lights each pixel; a sparser scan can gain at a level misfit
LEVEL = 0.94  # of the misfit half a stage ago
GAINING = 0.9  # likewise
STALLED = 0.5  # of the misfit at half time
MIN_EPOCHS = 10
# Both are per unknown per measured pixel, and were fitted to the error curves of simulated scans.
NOISE_SLOPE = 1.1  # of the misfit against the epoch, on log-log axes
NOISE_RATE = 0.03  # relative fall of the misfit per epoch


def fits_only_noise(misfits: Sequence[float], unknowns_per_datum: float, pace: float = 1) -> bool:
    """Whether the misfit fell no faster, in the second half of the fit, than noise explains.

    Fitting pure noise lowers the misfit too, in proportion to the unknowns per measured pixel.
    On a sparse scan it also keeps the image moving, so the image alone cannot tell.
    """
    now, then = len(misfits), len(misfits) // 2
    if now < MIN_EPOCHS:
        return False
    noise_fall = min(NOISE_SLOPE * math.log(now / then), NOISE_RATE * pace * (now - then))
    noise_fall *= min(max(unknowns_per_datum, 0.05), 0.5)
    return min(misfits[then:]) >= min(misfits[:then]) * math.exp(-noise_fall)


def has_stalled(misfits: Sequence[float]) -> bool:
    return len(misfits) >= MIN_EPOCHS and misfits[-1] > STALLED * misfits[len(misfits) // 2]


def _has_settled(solver: Solver, changes: snapshots.Changes) -> tuple[bool, bool]:
    """Whether steps of this size have no more to give, and whether only noise is left."""
    state, misfits = solver.state, solver.state.misfits
    image, outline, positions, epochs = changes
    slack = max(epochs / PATIENT_EPOCHS, 1)  # a creep that never ends is negligible too
    slack /= state.patience
    now, before = min(misfits[-epochs:]), min(misfits[-2 * epochs : -epochs])
    is_level, is_gaining = now >= LEVEL * before, now < GAINING**slack * before
    is_fair = not solver.follows_schedule or misfits[-1] < (state.fair_misfit or math.inf)
    is_fair = is_fair and state.coarse_correction != "none"  # given up far above the noise
    # New probe modes show in the misfit long before they move the image.
    if solver.follows_schedule and is_fair and (not is_gaining or max(image) < STILL):
        if image.drift < NEGLIGIBLE_DRIFT * slack:
            return True, True  # that is small beside the error that any image has
        # The misfit sees all but the broadest features, and the coarsest level has seen to those.
        is_dense = schedule.redundancy(state.probe, state.positions) > DENSE
        # Steps that only stir the image add up as a random walk, which takes a few epochs to see.
        is_random = image.drift < math.sqrt(epochs) * image.jitter
        only_stirs = epochs >= snapshots.MIN_STAGE and is_random
        are_placed = positions.drift < max(2 * positions.jitter, 2 * NEGLIGIBLE_MOVE)
        if only_stirs and are_placed and is_dense and solver.spans_object:
            return True, True
        # What still creeps after so long, and gains so little, is what the data leave open.
        sees_all = solver.engine.near_field or (is_dense and solver.spans_object)
        if epochs >= PATIENT_EPOCHS and sees_all:
            return True, True
    if outline.drift > max(2 * outline.jitter, NEGLIGIBLE_DRIFT * slack, 0.5 * image.drift):
        return False, False  # the misfit hardly sees the lowest frequencies
    if positions.drift > max(2 * positions.jitter, NEGLIGIBLE_MOVE * slack):
        return False, False
    # Far from the noise floor, any fall of the misfit is a gain.
    unknowns = solver.engine.unknowns_per_datum if is_fair else 0
    only_noise = fits_only_noise(misfits, unknowns, solver.pace)
    # A stage is over when its second half achieved less than the noise of one full step.
    step = schedule.split(state.alpha)[1] if solver.follows_schedule else 1
    return only_noise or (is_level and image.drift <= image.jitter / step), only_noise


def _least_stage(solver: Solver) -> int:
    """The epochs after which a stage is first looked at."""
    state = solver.state
    # In the near field the broad phase moves so slowly that a few epochs would not show it.
    if solver.engine.near_field and solver.follows_schedule and (state.alpha or 0) <= 1:
        return round(2 * PATIENT_EPOCHS * state.patience)
    if state.coarse_correction == "none":  # rPIE's steps take a while to remove a defect
        return 2 * PATIENT_EPOCHS
    return snapshots.MIN_STAGE


def _follow_image(solver: Solver) -> bool:
    """Watch the image, and calm a scheduled step. Returns whether the image is done."""
    state, misfits = solver.state, solver.state.misfits
    snapshots.record(state, solver.engine.work)
    if misfits[-1] < schedule.NEGLIGIBLE_MISFIT:
        return True
    changes = snapshots.changes(state, _least_stage(solver))
    if changes is None:
        return False
    has_settled, only_noise = _has_settled(solver, changes)
    if not has_settled:
        return False
    # If full steps leave the image still, a calmer one has no noise to average away.
    is_still = max(changes.image) < STILL and (state.alpha or 0) <= 1
    if not (solver.follows_schedule and state.alpha) or is_still:
        return len(misfits) >= MIN_EPOCHS
    was_calm = state.alpha >= schedule.CALM
    state.alpha = schedule.calmer(state.alpha, only_noise_is_left=only_noise)
    snapshots.begin_stage(state)
    return was_calm


def check(solver: Solver, measures: Measures, tol: float | str) -> tuple[bool, Measures]:
    """Whether to stop after this epoch, and its measures, made exact if that was needed."""
    state = solver.state
    if isinstance(tol, str):
        return _follow_image(solver), measures
    if solver.follows_schedule:
        _follow_image(solver)
    elif has_stalled(state.misfits):
        snapshots.record(state, solver.engine.work)  # to tell a good end from a restless one
    else:
        state.snapshots = None  # they must be of consecutive epochs
    # The exact criterion costs a pass, so wait until the sweep's own estimate says it is near.
    if not measures.exact and measures.criterion * state.criterion_ratio < NEAR_TOLERANCE * tol:
        estimate, measures = measures.criterion, solver.measure()
        if estimate > 0:
            state.criterion_ratio = measures.criterion / estimate
    return measures.exact and measures.criterion < tol, measures
