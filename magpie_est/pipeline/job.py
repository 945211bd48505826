"""One reconstruction: the scan as it was loaded, the record of it, and the fit."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import HostArray, move, to_host
from ..engines import Outcome, SweepRule, Workload, open_workload
from ..estimators import MAGPIE, fitted
from ..record import Fit, Record, report_of
from ..report import Finding, doubt
from ..scan import Geometry, Scan, access
from ..scan.maps import IDENTITY, is_near, pitch_of
from ..scan.model_grid import widened
from ..scan.statistics import Statistics
from ..state import State
from . import limits
from .evidence import residual_figures
from .mapping import describe_map
from .options import Options
from .trials import Candidate, Trial, Trials

log = logging.getLogger("magpie_est")
UNSETTLED = "The fit was ended before the image had settled, and before its last corrections."
LONGER = "Compare with a longer fit: raise max_iter, and leave alpha and tol automatic."


class Step(NamedTuple):
    name: str
    run: Callable[["Job"], Record]
    skipped_by: str | None = None  # a word of the user's `skip`
    needs_trial: bool = False  # it builds on `Job.best`, which too small a scan does not have
    on_every_rank: bool = False  # it reads all frames; otherwise one MPI rank takes it for all


class Job:
    model: MAGPIE  # once a fit has begun

    def __init__(self, loaded: Scan, options: Options) -> None:
        self.loaded, self.options = loaded, options
        numbers = None if access.parts(loaded).any() else loaded.frame_numbers
        self.record = Record(loaded.positions, numbers, options.skip, tuple(options.fitting))
        self.given: dict[str, Any] = options.defaults | options.fitting
        self.best: Trial | None = None  # the trial of all that has been chosen so far
        self.stored_probe: HostArray | None = None  # as it was before the start had its say
        self.once = open_workload(loaded, options.comm).once
        self.gathers_everywhere = True  # or else only the first rank gets the whole image
        self._cleaned_for: object = None
        self._measured: tuple[Outcome, dict[str, float]] | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimator's."""
        return self.given | self.record.settings | self.options.fitting

    def may_choose(self, name: str) -> bool:
        given = (key for key, value in self.options.loading.items() if value is not None)
        return name not in (
            *given,
            *self.record.fixed,
            *(self.loaded.geometry or Geometry()).optics,
        )

    @property
    def recorded(self) -> Scan:
        """The frames on the detector's own pixels, with the faults that are known so far mended."""
        scan, noise = self.record.masked(self.loaded), self.record.noise
        return scan if noise is None else access.with_noise(scan, noise)

    @property
    def cleaned(self) -> Workload:
        """The corrected frames, whose statistics take a pass that is made only once."""
        record = self.record
        grid = [record.optics.get(name) for name in ("surface_tilt", "oversampling")]
        detector = record.pixels, record.rim, record.sharing, record.saturation, grid
        key = detector, record.dropped, record.set_aside, id(record.descan)
        if key != self._cleaned_for:
            self._cleaned = open_workload(record.cleaned(self.loaded), self.options.comm)
            self._cleaned_for = key
        return self._cleaned

    @property
    def statistics(self) -> Statistics:
        """Those of the corrected frames."""
        return self.cleaned.statistics

    @property
    def scan(self) -> Scan:
        """As the record has it, with the probe where the fit is to run."""
        scan, probe = self.record.placed(self.cleaned.scan), self.record.probe
        probe = None if probe is None else widened(probe, scan.frame_shape)
        if probe is not None and scan.probe is not None:
            scan = scan.with_probe(move(probe, scan.probe, scan.probe.dtype))
        elif probe is not None:
            on_device = hasattr(scan.frames, "__dlpack__")
            scan = scan.with_probe(move(probe, scan.frames) if on_device else probe)
        if (to_device := self.options.to_device) and scan.probe is not None:
            scan = scan.with_probe(to_device(to_host(scan.probe)))
        return scan

    @property
    def has_trials(self) -> bool:
        return int(np.sum(~self.cleaned.scan.set_aside)) >= limits.MIN_FRAMES

    @property
    def largest_part(self) -> Scan:
        """Joined scans are calibrated on one of them, since their offsets are not known yet."""
        parts = access.parts(scan := self.scan)
        others = np.flatnonzero(parts != np.bincount(parts).argmax())
        return access.without_frames(scan, others) if len(others) else scan

    @cached_property
    def trials(self) -> Trials:
        """On the middle of the scan, as it is when a step first asks."""
        return Trials(self.largest_part, self.parameters)

    @property
    def trial(self) -> Trial:
        """The best so far, for a step that `needs_trial`."""
        assert self.best is not None
        return self.best

    @property
    def trial_state(self) -> State:
        assert self.trial.state is not None
        return self.trial.state

    def mapped(self, linear: HostArray) -> Record:
        """The record with this map of the positions as loaded, and the words for it."""
        record = self.record.without("mapped_positions").mapped(linear)
        if is_near(linear, IDENTITY, 1e-9):
            return record
        return record.noting(describe_map(linear, pitch_of(self.loaded)))

    def adopt(self, trial: Trial, *findings: Finding) -> Record:
        """Make `trial` the best, and return the record of its candidate."""
        self.best, candidate = trial, trial.candidate
        record = self.record if "geometry" in self.record.skip else self.mapped(candidate.linear)
        return record.set(candidate.settings).noting(*findings)

    def refit(self, settings: Mapping[str, Any], *findings: Finding, **changes: Any) -> Record:
        """The record with these changes, for a new fit: the last one bears the fault's marks."""
        log.info(" ".join(["Fitting again.", *(x.sentence for x in findings)]))
        return self.record.set(settings).noting(*findings, fit=Fit.DUE, **changes)

    @property
    def state(self) -> State:
        """That of the whole scan's fit."""
        return fitted.state_of(self.model)

    def measured(self) -> tuple[Outcome, dict[str, float]]:
        """What each frame says of the fit, and what that amounts to. All ranks must ask."""
        if self._measured is None:
            state, work = self.state, open_workload(self.scan, self.options.comm)
            state = replace(state, gains=np.ones(len(work.scan))) if state.gains is None else state
            rule = SweepRule(refine_positions=True, moments=not access.is_near_field(work.scan))
            outcome = fitted.evaluated(self.model, state, work, rule)
            misfits, totals = outcome.misfits, self.statistics.totals
            figures = self.once(lambda: residual_figures(self.state, work.scan, misfits, totals))
            self._measured = outcome, figures
        return self._measured

    def retrial(self, middle: HostArray | None = None) -> tuple[Trials, Trial]:
        """A new patch, and a trial on it from the probe that the whole scan has given."""
        trials = Trials(self.scan, self.parameters, middle)
        return trials, trials.start(Candidate(to_host(self.model.probe_), "stored"), 2)

    def take(self, steps: Iterable[Step]) -> bool:
        """Those steps that are not done yet. Returns False if a fit was ended before its time."""
        for step in steps:
            if not self._fit():
                return False
            if step.name not in self.record.done:
                if step.skipped_by not in self.record.skip:
                    self.record = self._taken(step)
                self.record = replace(self.record, done=(*self.record.done, step.name))
        return self._fit()

    def _taken(self, step: Step) -> Record:
        def run() -> Record:
            has_trial = self.best is not None and self.best.state is not None
            return step.run(self) if has_trial or not step.needs_trial else self.record

        _ = self.statistics  # which the ranks can only gather together
        return run() if step.on_every_rank else self.once(run)

    def publish(self, record: Record) -> None:
        """Put a record and its report on the model, from where they go into its files."""
        fitted.keep_record(self.model, record)
        self.model.report_ = report_of(record, self.loaded)

    def _fit(self) -> bool:
        if (stage := self.record.fit) in (Fit.NONE, Fit.ENDED):
            return True
        users_own, self._measured = self.options.fitting.get("callback"), None
        record = self.record.without("unstable", "unsettled")

        def reached(converged: bool) -> Record:
            is_last = converged or (model.tol == 0 and model.n_iter_ >= model.max_iter)
            return replace(record, fit=Fit.LAST_EPOCH if is_last else Fit.RUNNING)

        def callback(model: MAGPIE) -> object:
            self.publish(reached(model.converged_))  # so that a checkpoint can be resumed
            return users_own and users_own(model)

        if stage is Fit.DUE:
            self.model = MAGPIE(**self.parameters)
        model = self.model.set_params(callback=users_own and callback, warm_start=stage != Fit.DUE)
        n_epochs = 0 if stage is Fit.LAST_EPOCH else model.max_iter - getattr(model, "n_iter_", 0)
        work = open_workload(self.scan, self.options.comm)
        with nullcontext() if self.gathers_everywhere else fitted.gathering_at_first(model):
            ending = fitted.run(model, work, n_epochs, stage is Fit.LAST_EPOCH and model.tol != 0)
        model.set_params(callback=users_own, warm_start=False)
        self.record = reached(ending.converged)
        if ending.problem:
            self.record = self.record.noting(doubt("unstable", f"The fit {ending.problem}", LONGER))
        elif self.record.fit is Fit.RUNNING and model.tol != 0:
            self.record = self.record.noting(doubt("unsettled", UNSETTLED, LONGER))
        if self.record.fit is Fit.LAST_EPOCH and not ending.stopped:
            self.record = replace(self.record, fit=Fit.ENDED)
        return self.record.fit is Fit.ENDED
