"""The estimator's fit of the whole scan, which carries the job's record into every checkpoint."""

import logging
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...arrays import is_foreign
from ...engines import Outcome, SweepRule
from ...estimators import MAGPIE, fitted
from ...record import Fit, Record, report_of
from ...report import Finding, doubt
from ...solvers.loop import Failure
from ...state import State
from ..job import Job
from ..modelling import Plan
from .handover import first_state, warn_about_scan

log = logging.getLogger("magpie_est")
UNSETTLED = "The fit was ended before the image had settled, and before its last corrections."
LONGER = "Compare with a longer fit: raise max_iter, and leave alpha and tol automatic."
BATCHES_PER_EPOCH = 32  # on a device, which is slow at one small frame after another
LEAST_BATCH, LARGEST_BATCH = 16, 64  # frames


@dataclass(frozen=True, eq=False)
class WholeFit:
    """A job and its estimator. `first` is the state that a fit which is due will start from."""

    job: Job
    model: MAGPIE
    first: State | None = None

    @property
    def state(self) -> State:
        return fitted.state_of(self.model)

    @property
    def has_ended(self) -> bool:
        return self.job.record.fit is Fit.ENDED

    @cached_property
    def outcome(self) -> Outcome:
        """What each frame says of the model. It takes a pass, which all ranks make together."""
        state, work = self.state, self.job.shared(self.job.scan)
        if state.gains is None:
            state = replace(state, gains=np.ones(len(work.scan)))
        rule = SweepRule(refine_positions=True, moments=not self.job.is_near_field)
        return fitted.evaluated(self.model, state, work, rule)

    def with_job(self, job: Job) -> "WholeFit":
        """The same model under a job with more findings."""
        other = replace(self, job=job)
        if "outcome" in vars(self):
            vars(other)["outcome"] = self.outcome
        return other

    def having_done(self, name: str) -> "WholeFit":
        return self.with_job(self.job.noting(done=(*self.job.record.done, name)))

    def publish(self, record: Record) -> None:
        """Put a record and its report on the model, from where they go into its files."""
        fitted.keep_record(self.model, record)
        self.model.report_ = report_of(record, self.job.loaded)


def _due(plan: Plan) -> WholeFit:
    job = plan.job.noting(fit=Fit.DUE)
    model = MAGPIE(**job.parameters)
    return WholeFit(job, model, first_state(model, job, plan.patch_fit))


def begin(plan: Plan) -> WholeFit:
    """The fit before its first epoch."""
    job = plan.job
    warn_about_scan(job)
    if is_foreign(job.scan.probe):
        size = np.clip(len(job.cleaned) // BATCHES_PER_EPOCH, LEAST_BATCH, LARGEST_BATCH)
        job = job.choosing(batch_size=int(size))
    return _due(plan._replace(job=job))


def begin_again(job: Job, *findings: Finding) -> WholeFit:
    """A new fit, for a job that has been corrected. The last one bears the marks of the fault."""
    log.info(" ".join(["Fitting again.", *(finding.sentence for finding in findings)]))
    return _due(Plan(job.noting(*findings)))


def _progress(record: Record, model: MAGPIE, converged: bool) -> Record:
    is_last = converged or (model.tol == 0 and model.n_iter_ >= model.max_iter)
    return replace(record, fit=Fit.LAST_EPOCH if is_last else Fit.RUNNING)


def _advice_on(failure: Failure, job: Job) -> str:
    """What to do about a fit that has failed: first undo what the user has set, if it matters."""
    if failure.step_advice:
        return "The alpha that was given does not suit this scan. Leave it automatic."
    if failure.has_diverged:
        return "Fit again with calmer steps: set alpha=1 and momentum=0."
    if job.record.skip or not job.parameters["refine_probe"]:
        return "Leave out skip and refine_probe, so that the probe and the positions are corrected."
    return "Check the positions and their unit, the pixel size, and near or far field."


def converge(fit: WholeFit) -> WholeFit:
    """Run the epochs that are left. If they run out, or a callback stops it, it has not ended."""
    if fit.has_ended:
        return fit
    job, model = fit.job, fit.model
    record = job.record.without("unstable", "unsettled")
    users_callback = job.options.fitting.get("callback")

    def callback(model: MAGPIE) -> object:
        fit.publish(_progress(record, model, model.converged_))  # so that a checkpoint can resume
        return users_callback and users_callback(model)

    is_over = record.fit is Fit.LAST_EPOCH
    n_epochs = 0 if is_over else model.max_iter - getattr(model, "n_iter_", 0)
    model.set_params(callback=users_callback and callback, warm_start=fit.first is None)
    gathering = (
        nullcontext() if job.options.gathers_everywhere else fitted.gathering_at_first(model)
    )
    with gathering:
        work = job.shared(job.scan)
        ending = fitted.run(model, work, n_epochs, is_over and model.tol != 0, fit.first)
    model.set_params(callback=users_callback, warm_start=False)

    record = _progress(record, model, ending.converged)
    if ending.failure is not None:
        sentence = f"The fit {ending.failure.symptom}"
        record = record.noting(doubt("unstable", sentence, _advice_on(ending.failure, job)))
    elif record.fit is Fit.RUNNING and model.tol != 0:
        record = record.noting(doubt("unsettled", UNSETTLED, LONGER))
    if record.fit is Fit.LAST_EPOCH and not ending.stopped:
        record = replace(record, fit=Fit.ENDED)
    return WholeFit(job.changed(record=record), model)
