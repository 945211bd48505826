"""Which refinements a scan calls for, judged by a trial fit that had them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..estimators.fitted import state_of
from ..scan import Scan
from ..solvers.beam import local_median, nearby
from .geometry import Finding
from .survey import Survey, evaluate

WORTH = 0.15  # of the misfit
CHANCE = 10.0  # times what as many parameters gain by fitting noise
STEADY_FLUX = 0.02
FLICKER = 0.3


def needed_refinements(survey: Survey, finding: Finding) -> set[str]:
    """Those without which the trial's misfit is clearly higher."""
    best, trial = finding.best, finding.trial
    if trial is None:
        return set()
    state, misfit = state_of(trial), trial.history_["misfit"][-1]
    patch, everywhere = survey.patch, np.ones(len(survey.patch), bool)
    without = {}
    if state.gains is not None:
        smooth = local_median(state.gains, state.positions, everywhere)
        without["refine_gains"] = replace(state, gains=smooth)
    if state.background is not None:
        without["refine_background"] = replace(state, background=None)
    least = max(WORTH, CHANCE * 2 / np.prod(patch.frame_shape))
    rises = {
        name: evaluate(patch, plain).measures.misfit / max(misfit, 1e-3 * survey.featureless) - 1
        for name, plain in without.items()
    }
    needed = {name for name, rise in rises.items() if rise > least}
    if "refine_gains" in needed:  # early in a fit, gains also stand in for the sample's absorption
        steady = survey.fit(best.linear, best.probe, refine_gains=False)
        if steady is not None and steady.history_["misfit"][-1] < (1 + least) * misfit:
            needed.remove("refine_gains")
    # The mean probe's weight must be as free as those of its variations.
    return needed if state.weights is None else needed | {"refine_gains"}


def flickers(scan: Scan, totals: Any) -> bool:
    """Whether the monitor, or frames that the trial has not seen, show an unsteady beam."""
    usable = (totals > 0) & ~scan.set_aside
    if scan.flux is not None and np.std(scan.flux[usable]) > STEADY_FLUX * scan.flux[usable].mean():
        return True
    logs = np.log(np.where(usable, totals, 1))
    around = nearby(logs, scan.positions, usable)
    usual = np.median(around, axis=1)
    # The sample changes a frame's counts no more abruptly than it does those around it.
    spread = np.median(np.abs(around - usual[:, None]), axis=1)
    return bool(np.any(usable & (np.abs(logs - usual) > np.maximum(FLICKER, 10 * spread))))
