"""The last stage: what the model turned out to need, and how far its image can be trusted."""

from dataclasses import replace

from ...record import Record
from ..fitting import WholeFit
from . import aberrations, summary, verdict


def judge(fit: WholeFit) -> Record:
    """The job's record with a summary of the model and the verdict. All ranks must call it."""
    job, outcome = fit.job, fit.outcome
    about_model = job.once(lambda alone: summary.describe(alone, fit.model))
    about_probe = job.once(lambda alone: aberrations.measure(alone, fit.state))
    about_image = job.once(lambda alone: verdict.weigh(alone, fit.model, outcome))
    return replace(job.record, assessment=(*about_model, *about_probe, *about_image))
