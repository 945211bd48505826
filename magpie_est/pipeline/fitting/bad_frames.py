"""Frames that look like any other, but that the fitted model cannot explain."""

import numpy as np

from ...scan.noise import signal_and_noise
from ...scan.statistics import typical_counts
from ..cleaning.frames import about_left_out, stand_apart
from .fit import WholeFit, begin_again

WORSE_THAN_NO_IMAGE = 1.5  # times the mean frame's misfit
MOST_FRAMES = 0.2  # of the scan; if more stand apart, the model is at fault and not they


def set_aside_unexplained(fit: WholeFit) -> WholeFit:
    """Fit again without frames whose misfit is far above their neighbours' and the mean frame's."""
    job = fit.job
    if job.skips("frames"):
        return fit
    totals = job.statistics.totals
    relative = fit.outcome.misfits / np.maximum(totals, typical_counts(totals))
    is_bad = stand_apart(relative, job.scan.positions, totals > 0)
    if is_bad.any():
        featureless = job.once(lambda alone: signal_and_noise(alone.scan, any_gain=True)[0])
        is_bad &= relative > WORSE_THAN_NO_IMAGE * featureless
    if not 0 < is_bad.mean() <= MOST_FRAMES:
        return fit
    bad, words = job.record.kept[is_bad], "Set aside {} frame(s) that the model cannot explain"
    set_aside = tuple(sorted([*job.record.set_aside, *bad.tolist()]))
    finding = about_left_out(job, "unexplained_frames", words, bad)
    return begin_again(job.noting(set_aside=set_aside), finding)
