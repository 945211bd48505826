"""A fit that ends far above its noise may have had the wrong start, which a short trial missed."""

from ...record import Record
from ...report import correction
from ...scan.maps import IDENTITY
from .. import beams, limits
from ..job import Job
from ..trials import DEAR, Candidate
from .start import may_guess_probe


def _better_start(job: Job) -> Record | None:
    trials, own = job.retrial()
    probes = beams.plain_beams(trials.patch) + beams.defocused_beams(trials.patch)
    plainest = {"init": None, "levels": 0}
    field = trials.each(lambda x: trials.start(Candidate(*x, IDENTITY, plainest), 3), probes)
    best = trials.varied(min(field, key=lambda trial: trial.loss), {}, limits.PATIENCE)
    if not (verdict := trials.compare(trials.varied(own, {}), best, DEAR)).wins:
        return None
    sentence = "Started again from another probe, since the first fit explained too little."
    finding = correction("restarted", sentence, **verdict.figures)
    return job.refit({}, finding, probe=trials.probe_of(best))


def choose(job: Job) -> Record:
    figures = job.measured()[1]
    is_clear = figures["shot_noise"] < limits.NOISY * figures["mean_frame_misfit"]
    if not (figures["unexplained"] > limits.SOUND and is_clear):
        return job.record
    may_restart = job.has_trials and may_guess_probe(job)
    return (may_restart and job.once(lambda: _better_start(job))) or job.record
