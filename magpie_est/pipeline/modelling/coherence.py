"""A thick crystal's fit begins with a large source, which sharpens its image if there is none."""

from dataclasses import replace

from ...estimators.trials import Margin
from ...physics.source import coherent_part
from .. import limits
from ..draft import Draft

EPOCHS = 10  # for the image to suit a coherent beam
# Modes also make up for some of what too few slices lack, and the image pays for that.
MARGIN = Margin(of_excess=0.3, of_signal=limits.NEGLIGIBLE)


def drop_needless_source(draft: Draft) -> Draft:
    """Go on with one mode, unless the source that a crystal's fit began with beats that."""
    job, trials, state = draft.job, draft.trials, draft.best.state
    if not (job.record.crystal_contrast and job.may_choose("n_probe_modes")):
        return draft
    coherent = coherent_part(state.probe)
    one_mode = draft.best.varied(replace(state.without_memory(), probe=coherent))
    if "n_probe_modes" in one_mode.candidate.settings:
        one_mode = one_mode.varied(n_probe_modes=1)
    rivals = one_mode, draft.best
    # Modes would also win by calming the noise of a bold step.
    calm = [replace(x, candidate=replace(x.candidate, alpha=1.0)) for x in rivals]
    holder, challenger = trials.run_all(calm, EPOCHS)
    winner = trials.compare(holder, challenger, MARGIN).winner
    candidate = replace(winner.candidate, alpha=draft.best.candidate.alpha)
    return draft.with_best(replace(winner, candidate=candidate))
