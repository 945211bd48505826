"""A detector that blurs its frames, as behind a scintillator. Probe modes mimic it in part."""

from ...estimators.trials import ANY_GAIN, lowest_point
from ...report import correction
from .. import limits
from ..draft import Draft
from .modes import FIRST_COUNT

FIRST_WIDTH = 1.0  # detector pixels rms
STEP = 1.35  # between the widths that are tried
MOST_STEPS = 4  # a factor of 3.3 either way


def add(draft: Draft) -> Draft:
    """Model a Gaussian point spread, if it beats a sharp detector and modes do no better."""
    job, trials, best = draft.job, draft.trials, draft.best
    is_open = job.may_choose("point_spread") and job.parameters["refine_probe"]
    if not is_open or job.skips("detector") or job.is_near_field or draft.n_slices > 1:
        return draft
    if trials.is_noisy or draft.unexplained < limits.NOTICEABLE:
        return draft
    race = draft.challenged(best.varied(point_spread=FIRST_WIDTH), margin=limits.CLEAR_GAIN)
    if not race.wins:
        return draft.with_best(race.holder)
    epochs = 2 * job.effort.lap

    def loss_at(steps: int) -> float:
        return trials.run(race.winner.varied(point_spread=FIRST_WIDTH * STEP**steps), epochs).loss

    width = FIRST_WIDTH * STEP ** lowest_point(loss_at, MOST_STEPS)
    n_modes = max(FIRST_COUNT, len(best.state.probe))
    rivals = race.winner.varied(point_spread=width), race.holder.varied(n_probe_modes=n_modes)
    blurred, incoherent = trials.run_all(rivals, epochs)
    if trials.compare(blurred, incoherent, ANY_GAIN).wins:
        return draft.with_best(race.holder)
    sentence = f"Allowed for a detector that blurs the frames by {width:.2f} pixels rms."
    return draft.with_best(blurred, correction("point_spread", sentence, width=width))
