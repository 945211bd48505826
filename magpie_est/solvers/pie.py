"""The epoch of rPIE and MAGPIE (the paper's algorithms 1 and 4), with its optional extras."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import HostArray, to_host
from ..engines import Engine, Measures, Outcome, SweepRule
from ..physics.background import step_background
from ..physics.probe_refinement import aperture, relaxation
from ..scan import access
from ..scan.noise import signal_and_noise
from ..state import State
from . import (
    beam,
    gauge,
    positions,
    sample,
    schedule,
    setback,
    slope,
    snapshots,
    stability,
    whole_object,
)
from .momentum import extrapolate
from .prior import Prior, apply_prior
from .restraint import Restraint, Shading
from .solver import Solver


@dataclass(frozen=True)
class Extras:
    """What happens between sweeps."""

    momentum: float = 0.0
    follows_schedule: bool = False
    may_gate: bool = False  # if the paper's correction turns out to be unstable after all
    refine_gains: bool = False
    prior: Prior | None = None
    constraint: str | None = None
    restrain: bool = False


class Sweeps(Solver):
    """Updates the windows one by one, in a new random order each epoch."""

    def __init__(self, engine: Engine, state: State, rule: SweepRule, extras: Extras) -> None:
        super().__init__(engine, state)
        self.rule, self.extras, self.follows_schedule = rule, extras, extras.follows_schedule
        self.spans_object = rule.moments
        self.pace = (1 - extras.momentum) ** -0.5

    @cached_property
    def _coarsest(self) -> whole_object.WholeObject:
        work = self.engine.work
        return whole_object.WholeObject(
            self.state, work.statistics.totals, access.canvas(work.scan)
        )

    @cached_property
    def _is_in_the_open(self) -> HostArray:
        work = self.engine.work
        return beam.in_the_open(work.statistics.totals, work.scan.positions)

    @cached_property
    def _restraint(self) -> Restraint:
        return Restraint(self.engine)

    @cached_property
    def _shading(self) -> Shading:
        work = self.engine.work
        is_lit = 1.0 * (work.statistics.totals > 0)  # a dim frame's gain says as much as any
        splines = whole_object.beam_splines(self.state, is_lit, access.canvas(work.scan))
        return Shading(splines, self._restraint.nominal_logs)

    def step(self) -> Measures:
        state, refines_probe = self.state, bool(self.rule.probe_step)
        before = setback.before_epoch(state) if self.follows_schedule else None
        extrapolate(
            state, self.extras.momentum, probe_too=refines_probe, forgiving=self.follows_schedule
        )
        if refines_probe and state.epoch > 0:
            # A constraint sets the object's scale, and near-field frames pin the probe down.
            hold_power, hold_centre = not self.extras.constraint, not self.engine.near_field
            gauge.hold_probe(state, hold_power=hold_power, hold_centre=hold_centre)
        if self.extras.may_gate:
            self._review_coarse_correction()
        alpha, step = float(state.alpha or 0), 1.0
        if self.follows_schedule:
            alpha, step = schedule.split(alpha)
        rule = replace(
            self.rule,
            alpha=alpha,
            step=step / state.object.shape[0],
            probe_step=step * relaxation(state.age) * refines_probe,
            moments=self.rule.moments and not whole_object.is_done(state),
        )
        outcome = self.engine.sweep(state, rule)
        if np.isfinite(outcome.measures.misfit):
            self._refine(outcome, rule, step)
        if before is not None:
            setback.after_epoch(state, before, outcome.measures.misfit)
            if not np.isfinite(outcome.measures.misfit):  # it has gone back, with a calmer step
                return self.step()
        return outcome.measures

    @cached_property
    def _noise(self) -> float:
        """The misfit that the frames' noise explains."""
        work = self.engine.work
        return work.once(lambda: signal_and_noise(work.own))[1]

    @property
    def _is_plain(self) -> bool:
        """Whether only the object is fitted, freely and at one alpha, as in the paper."""
        rule, extras = self.rule, self.extras
        refines = rule.probe_step or rule.refine_positions or rule.refine_background
        has_extras = extras.refine_gains or extras.constraint or extras.prior is not None
        is_thin = self.state.object.shape[0] == 1
        return is_thin and not (refines or has_extras or self.follows_schedule)

    def _review_coarse_correction(self) -> None:
        """Where it does harm, go from the paper's correction to the gated one, and then to none."""
        state = self.state
        if state.coarse_correction == "paper" and stability.is_slipping(state.misfits):
            self.rule, state.coarse_correction = replace(self.rule, gated=True), "gated"
        elif (
            state.coarse_correction == "gated"
            and self._is_plain
            and stability.is_trapped(state.misfits, lambda: self._noise)
        ):
            # Even gated, the coarse grids can keep a defect alive that rPIE's steps remove.
            self.rule = replace(self.rule, gated=False, n_levels=0)
            state.coarse_correction = "none"
            state.snapshots = None  # the image has not settled under the new step

    def _refine(self, outcome: Outcome, rule: SweepRule, step: float) -> None:
        state, work = self.state, self.engine.work
        if rule.moments:
            # A frame's counts are its gain's to explain, if it has one.
            is_free = not (self.extras.refine_gains or self.extras.constraint == "phase")
            self._coarsest.correct(state, outcome.moments, step, magnitude=is_free)
        if state.focus_slope is not None:
            slope.follow_slope(state)
        elif state.weights is not None:
            transmission = float(np.mean(np.abs(snapshots.take(state, work)) ** 2))
            beam.move_weights(state, outcome, transmission, step)
        elif rule.probe_step and state.probe.shape[0] > 1:
            gauge.orthogonalize(state)
        if rule.probe_step and state.aperture is not None:
            gauge.hold_to_aperture(state)
        if rule.refine_positions and state.age >= positions.FIRST_EPOCH:
            self._move_positions(outcome, step)
        if self.extras.refine_gains:
            self._move_gains(outcome, step)
        if outcome.background_terms is not None and state.background is not None:
            seen = access.to_model_layout(work.scan, work.statistics.n_valid) > 0
            state.background = step_background(state.background, outcome.background_terms, seen)
        if state.object.shape[0] > 1:
            sample.tie_slices(state, aperture(to_host(state.probe)))
            state.object = work.blend(state.object)
        if self.extras.prior is not None:
            apply_prior(state, self.extras.prior, step, work)
        if self.extras.constraint:
            state.object = sample.constrained(state.object, self.extras.constraint)

    def _move_positions(self, outcome: Outcome, step: float) -> None:
        moves = positions.gradient_moves(self.state, outcome)
        if self.extras.restrain:
            moves = self._restraint.position_moves(self.state, moves, outcome)
        positions.move_positions(self.state, moves, outcome, step, self.engine)

    def _move_gains(self, outcome: Outcome, step: float) -> None:
        is_seen = self._is_in_the_open & (outcome.gain_curvature > 0)
        changes = np.where(is_seen, beam.gain_changes(outcome), 0)
        if self.extras.restrain:
            changes = self._restraint.gain_changes(self.state, changes, outcome)
        flux, totals = self.engine.work.scan.flux, self.engine.work.statistics.totals
        nominal = np.ones(len(totals)) if flux is None else beam.monitored_gains(flux)
        beam.move_gains(self.state, step * changes, is_seen, np.where(totals > 0, nominal, 1.0))
        if self.extras.restrain and self.extras.constraint != "phase":
            self._shading.move_to_object(self.state, step)
