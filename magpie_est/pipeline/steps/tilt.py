"""A crystal that is off its axis. Its slices then show the same columns, each a little further on.

Slices that are moved sideways and a tilt of the propagator give the very same frames, so no misfit
can choose. The tilt is the one under which the columns are seen end on.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...record import Record
from ...report import Finding, correction
from ...state import State
from .. import limits
from ..evidence import scanned_area
from ..job import Job


def lean(state: State) -> tuple[HostArray, float]:
    """The radians by which features move with depth, and how alike neighbouring slices are."""
    assert state.geometry is not None
    slices = to_host(state.object)
    fine, broad = (
        ndimage.gaussian_filter(slices, (0, x, x)) for x in (limits.BLURS[0], 2 * limits.BLURS[1])
    )
    detail, area = np.angle(fine * broad.conj()), (..., *scanned_area(state))
    gaps = np.reshape(state.slice_spacing, (-1, 1, 1))
    slopes = gaps * np.gradient(
        (detail[1:] + detail[:-1]) / 2, *state.geometry.pixel_size, axis=(1, 2)
    )
    slopes, upper, lower = (
        slopes[area].reshape(2, -1).T,
        detail[:-1][area].ravel(),
        detail[1:][area].ravel(),
    )
    tilt = np.linalg.lstsq(slopes, upper - lower)[0]
    return tilt, float(1 - np.var(upper - lower - slopes @ tilt) / (upper.var() + lower.var() or 1))


def _found(job: Job) -> Finding | None:
    state = job.state
    assert state.geometry is not None
    tilt, likeness = lean(state)
    smear = np.hypot(*tilt / state.geometry.pixel_size) * sum(state.slice_spacing)
    if likeness < limits.LOST or smear < limits.SMEAR:
        return None
    # Slices share what is too broad to tell its depth, so each fit shows only a part of the rest.
    trials, trial = job.retrial()
    for _ in range(limits.EPOCHS):
        leaning = {"crystal_tilt": np.clip(tilt, -limits.FEW, limits.FEW).tolist()}
        trial = trials.start(
            replace(trial.candidate, probe=trials.probe_of(trial), settings=leaning), 3
        )
        if trial.state is None:
            return None
        tilt = tilt + lean(trial.state)[0]
    rows, columns = 1e3 * tilt
    sentence = (
        f"Allowed for a crystal tilt of {rows:.1f} mrad in rows and {columns:.1f} in columns."
    )
    return correction("crystal_tilt", sentence, mrad=[float(rows), float(columns)])


def choose(job: Job) -> Record:
    is_open = job.may_choose("crystal_tilt") and "crystal_tilt" not in job.record.optics
    if job.state.object.shape[0] < 2 or not (is_open and job.has_trials):
        return job.record
    if (finding := job.once(lambda: _found(job))) is None:
        return job.record
    return job.refit({"crystal_tilt": [x / 1e3 for x in finding.figures["mrad"]]}, finding)
