"""A beam that is too wide for its window, so that a detector pixel averages over its speckles."""

from ...record import Record
from ...report import correction
from ...scan import access
from .. import beams, limits
from ..job import Job
from ..trials import DEAR
from . import start

SENTENCE = "Widened the window to twice the frames' size, since the beam fills it."


def choose(job: Job) -> Record:
    record, trials, best, stored = job.record, job.trials, job.trial, job.stored_probe
    is_open = (
        job.may_choose("oversampling") and start.may_guess_probe(job) and record.positions is None
    )
    if not is_open or trials.is_noisy or access.is_near_field(job.loaded):
        return record
    if (
        trials.unexplained(best) < limits.DEAR
        or beams.share_at_rim(job.trial_state.probe) < limits.FEW
    ):
        return record
    job.record = start.choose_again(job, start.as_given(job).set({"oversampling": 2}), like=trials)
    wide = job.trials.varied(job.trial, {})
    if (verdict := trials.compare(trials.varied(best, {}), wide, DEAR)).wins:
        return job.adopt(wide, correction("oversampling", SENTENCE, **verdict.figures))
    job.trials, job.best, job.stored_probe = trials, best, stored
    return record
