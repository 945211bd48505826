"""The scale of the positions: a wrong step, or a wrong distance to the detector.

A larger scan under a beam that is further from its focus looks much like a larger sample. So moving
the positions alone is too slow, and each scale gets a fit of its own, with a probe that suits it.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ...arrays import HostArray
from ...engines import SweepRule
from ...probes import defocus_of, with_defocus
from ...record import Record
from ...scan import access
from .. import limits
from ..job import Job
from ..patch import resampled
from ..trials import FREE, Margin, Trial, vertex

# It is one unknown, and a wrong one does much to the image while it does little to the loss.
SCALE = Margin(2 / 3 * limits.WORTH, 0)


def choose(job: Job) -> Record:
    trials, best, state = job.trials, job.trial, job.trial_state
    # In noise a smaller scan would win merely by having fewer unknowns.
    if trials.is_noisy or not trials.can_be_beaten(best):
        return job.record
    candidate, probe = best.candidate, resampled(best.candidate.probe, trials.shape)
    has_focus = job.parameters["refine_probe"] and not access.is_near_field(job.loaded)
    defocus = defocus_of(state.probe) if has_focus else 0
    pulls = trials.outcome(best, SweepRule(refine_positions=True)).position_pull
    factor = limits.SCALE_STEP ** np.sign(np.vdot(state.positions - state.positions.mean(0), pulls))

    def refitted(trial: Trial, probe: HostArray, scale: float) -> Trial:
        """For as long as the best was."""
        suited, linear = with_defocus(probe, (scale - 1) * defocus), scale * trial.candidate.linear
        return trials.start(replace(trial.candidate, probe=suited, linear=linear), 3)

    @cache
    def at(steps: float) -> Trial:
        return refitted(best, probe, factor**steps) if steps else best

    steps = 0
    while steps < limits.MOST_SCALE_STEPS and at(steps + 1).loss < at(steps).loss:
        steps += 1
    if not steps:
        return job.record
    lowest = steps + vertex(*(at(steps + x).loss for x in (-1, 0, 1)))
    given, scaled = at(0), at(lowest)
    # A scale that only converges sooner loses its lead in a longer fit, and a true one keeps it.
    for stretches in (2, 4):
        given, scaled = trials.each(
            partial(trials.varied, settings={}, stretches=stretches), (given, scaled)
        )
        if not trials.compare(given, scaled, SCALE).wins:
            return job.record
    assert scaled.state is not None
    # It may only have found the better probe, so the positions as given get that probe too.
    found, defocus = scaled.state.probe, defocus * factor**lowest
    given, again = trials.each(lambda x: refitted(scaled, found, x), (factor**-lowest, 1))
    # A wrong scale takes up some of a beam's blur, so it must also win where modes can do that.
    blurred = {"n_probe_modes": limits.MODES} if has_focus else {}
    rivals = trials.each(partial(trials.varied, settings=blurred, stretches=4), (given, again))
    if not (
        trials.compare(given, again, FREE).wins and trials.compare(rivals[0], rivals[1], FREE).wins
    ):
        return job.adopt(replace(given, candidate=candidate))
    return job.adopt(replace(again, candidate=replace(candidate, linear=scaled.candidate.linear)))
