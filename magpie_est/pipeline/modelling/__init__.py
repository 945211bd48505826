"""The third stage: a rich model, which grows for as long as it predicts held-out pixels better.

It begins with what all real scans need, which is positions, gains and a background. One fit of a
large patch, which for most scans has all their frames, then goes on from step to step. Each step
races that fit against copies of it that have something more.
"""

from ...record import Record
from ..job import Job
from . import (
    coherence,
    detector_blur,
    escape,
    low_counts,
    modes,
    shortcuts,
    slope,
    stretch,
    thickness,
    tilt,
    varying_probe,
)
from .plan import PatchFit, Plan, first_draft, with_rich_model, write_down

__all__ = ["Plan", "grow_model"]


def grow_model(job: Job) -> Plan:
    """The job with its model chosen, and the fit that chose it. The first rank works for all."""

    def grow_alone(alone: Job) -> tuple[Record, PatchFit | None]:
        plan = _grow(alone)
        return plan.job.record, plan.patch_fit

    record, patch_fit = job.once(grow_alone)
    return Plan(job.changed(record=record), patch_fit)


def _grow(job: Job) -> Plan:
    if not job.has_trials:
        return Plan(job)
    job = with_rich_model(job)
    job = low_counts.assume_electron_optics(job)
    if job.effort.patch is None or job.has_given_object:
        return Plan(job.noting(aperture=None))  # which is safe only once it has been checked
    draft = first_draft(job, job.effort.patch)
    draft = low_counts.drop_evaded_aperture(draft)
    draft = shortcuts.drop_harmful(draft)
    draft = escape.shake_loose(draft)
    draft = low_counts.choose_loss(draft)
    draft = low_counts.check_assumptions(draft)
    draft = low_counts.try_pure_phase(draft)
    draft = slope.add(draft)
    draft = detector_blur.add(draft)
    draft = modes.add(draft)
    draft = thickness.add_slices(draft)
    draft = tilt.straighten_columns(draft)
    draft = thickness.fit_thickness(draft)
    draft = coherence.drop_needless_source(draft)
    draft = tilt.straighten_columns(draft)  # again, since the tilt goes with the thickness
    draft = stretch.allow(draft)
    draft = varying_probe.add(draft)
    return write_down(draft)
