"""A detector that blurs its frames, as behind a scintillator. Modes and a smaller scan mimic it."""

from dataclasses import replace

from ...physics.probe_refinement import radius_of
from ...record import Record
from ...report import correction
from ...scan import access
from .. import beams, limits
from ..job import Job
from ..trials import Trials, lowest


def choose(job: Job) -> Record:
    trials, best = job.trials, job.trial
    is_open = job.may_choose("point_spread") and job.parameters["refine_probe"]
    if not is_open or access.is_near_field(job.loaded) or trials.is_noisy:
        return job.record
    # A blur wipes out the fine fringes, so the frames show a narrower beam than the fit needs.
    shown = beams.measured_radius(trials.patch) / radius_of(job.trial_state.probe)
    if trials.unexplained(best) < limits.DEAR or shown > limits.BLURRED:
        return job.record
    # What a crop loses looks like less blur, so the width is sought on whole frames.
    whole = Trials(job.largest_part, job.parameters, crop=False)
    start = whole.start(replace(best.candidate, probe=trials.probe_of(best)), 2)
    plain, blurred = whole.duel(start, {}, {"point_spread": 1.0})
    if not whole.compare(plain, blurred).wins:
        return job.record
    width = lowest(lambda x: whole.varied(start, {"point_spread": x}, 4), 1.0)
    rivals: list[dict[str, float]] = [{"point_spread": width}, {"n_probe_modes": limits.MODES}]
    if whole.compare(*whole.each(lambda x: whole.varied(start, x, 4), rivals)).wins:
        return job.record
    sentence = f"Allowed for a detector that blurs the frames by {width:.2f} pixels rms."
    finding = correction("point_spread", sentence, width=width)
    return job.adopt(trials.varied(best, {"point_spread": width}), finding)
