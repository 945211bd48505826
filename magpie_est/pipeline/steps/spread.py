"""A detector that blurs its frames, as behind a scintillator. Modes and a smaller scan mimic it."""

from dataclasses import replace

from ...physics.probe_refinement import radius_of
from ...record import Record
from ...report import Finding, correction
from ...scan import access
from .. import beams, limits
from ..job import Job
from ..trials import Candidate, Trials, lowest


def measured(job: Job, candidate: Candidate) -> Finding | None:
    """The point spread, if it explains the frames better than none, and as well as modes do."""
    is_open = job.may_choose("point_spread") and "detector" not in job.record.skip
    if not (is_open and job.parameters["refine_probe"]) or access.is_near_field(job.loaded):
        return None
    # What a crop loses looks like less blur, so the width is sought on whole frames.
    whole = Trials(job.largest_part, job.parameters, crop=False)
    start = whole.start(candidate, 2)
    plain, blurred = whole.duel(start, {}, {"point_spread": 1.0})
    if whole.geometry.point_spread or not whole.compare(plain, blurred).wins:
        return None
    width = lowest(lambda x: whole.varied(start, {"point_spread": x}, 4), 1.0)
    rivals: list[dict[str, float]] = [{"point_spread": width}, {"n_probe_modes": limits.MODES}]
    found, modes = whole.each(lambda x: whole.varied(start, x, 4), rivals)
    if whole.compare(found, modes).wins:
        return None
    sentence = f"Allowed for a detector that blurs the frames by {width:.2f} pixels rms."
    return correction("point_spread", sentence, width=width)


def choose(job: Job) -> Record:
    trials, best = job.trials, job.trial
    if trials.is_noisy or trials.unexplained(best) < limits.DEAR:
        return job.record
    # A blur wipes out the fine fringes, so the frames show a narrower beam than the fit needs.
    if beams.measured_radius(trials.patch) > limits.BLURRED * radius_of(job.trial_state.probe):
        return job.record
    if (finding := measured(job, replace(best.candidate, probe=trials.probe_of(best)))) is None:
        return job.record
    return job.adopt(trials.varied(best, {"point_spread": finding.figures["width"]}), finding)
