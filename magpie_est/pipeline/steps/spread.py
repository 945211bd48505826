"""A detector that blurs its frames, as behind a scintillator. Modes and a smaller scan mimic it."""

from dataclasses import replace

from ...record import Record
from ...report import correction
from .. import limits
from ..job import Job
from ..trials import Trials, lowest


def choose(job: Job) -> Record:
    trials, best = job.trials, job.trial
    is_open = job.may_choose("point_spread") and job.parameters["refine_probe"]
    if not is_open or trials.is_noisy or trials.unexplained(best) < limits.DEAR:
        return job.record
    plain, blurred = trials.duel(best, {}, {"point_spread": 2 * limits.LEAST_SPREAD})
    if not trials.compare(plain, blurred).wins:
        return job.record
    # What a crop loses looks like less blur, so the width is sought on whole frames.
    whole = Trials(job.largest_part, job.parameters, crop=False)
    start = whole.start(replace(best.candidate, probe=trials.probe_of(blurred)), 2)
    width = lowest(lambda x: whole.varied(start, {"point_spread": x}, 4), 1.2)
    rivals = {"point_spread": width}, {"n_probe_modes": limits.MODES}
    found, modes = whole.each(lambda x: whole.varied(start, x, 4), rivals)
    if width < limits.LEAST_SPREAD or whole.compare(found, modes).wins:
        return job.record
    sentence = f"Allowed for a detector that blurs the frames by {width:.2f} pixels rms."
    finding = correction("point_spread", sentence, width=width)
    return job.adopt(trials.varied(blurred, {"point_spread": width}), finding)
