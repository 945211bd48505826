"""A crystal that is off its axis. Its slices then show the same columns, each a little further on.

Slices that are moved sideways and a tilt of the propagator give the very same frames, so no misfit
can choose. The tilt is the one under which the columns are seen end on.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...state import State
from .. import slices
from ..draft import Draft
from ..regions import scanned_area

BLURS = 1.0, 5.0  # pixels; the detail between them shows the columns
ALIKE = 0.5  # the correlation of neighbouring slices, in a sample that has columns
SMEAR = 0.25  # pixels over the sample's depth; a tilt that smears its columns less is left alone
STEEPEST = 0.1  # radians
MOST_ROUNDS = 5  # of measuring the tilt and fitting again
EPOCHS = 8  # of each round


class ColumnTilt(NamedTuple):
    radians: HostArray  # by which features move with depth, towards the rows and the columns
    likeness: float  # of neighbouring slices, once that movement is allowed for


def column_tilt(state: State) -> ColumnTilt:
    """The tilt that is left in the slices, by least squares on their differences."""
    assert state.geometry is not None
    stack = to_host(state.object)
    fine, broad = (ndimage.gaussian_filter(stack, (0, blur, blur)) for blur in BLURS)
    detail = np.angle(fine * broad.conj())
    upper, lower = detail[:-1], detail[1:]
    gradients = np.gradient((upper + lower) / 2, *state.geometry.pixel_size, axis=(1, 2))
    per_radian = np.reshape(state.slice_spacing, (-1, 1, 1)) * gradients

    area = (..., *scanned_area(state))
    per_radian = per_radian[area].reshape(2, -1).T
    upper, lower = upper[area].ravel(), lower[area].ravel()
    radians = np.linalg.lstsq(per_radian, upper - lower)[0]
    unlike = np.var(upper - lower - per_radian @ radians) / (upper.var() + lower.var() or 1)
    return ColumnTilt(radians, float(1 - unlike))


def straighten_columns(draft: Draft) -> Draft:
    """Tilt the propagator until the slices are in line.

    Slices share what is too broad to tell its depth, so each fit shows only a part of the rest.
    """
    if draft.n_slices == 1 or draft.job.skips("geometry"):
        return draft
    if not draft.job.may_choose("crystal_tilt"):
        return draft
    trials = draft.trials
    geometry = draft.best.state.geometry
    tilt = np.array((geometry and geometry.crystal_tilt) or (0.0, 0.0))
    for _ in range(MOST_ROUNDS):
        state = draft.best.state
        rest = column_tilt(state)
        smear = np.hypot(*rest.radians / trials.geometry.pixel_size) * sum(state.slice_spacing)
        if rest.likeness < ALIKE or smear < SMEAR:
            break
        tilt = np.clip(tilt + rest.radians, -STEEPEST, STEEPEST)
        in_line = slices.restacked(state, draft.n_slices)
        trial = trials.run(draft.best.varied(in_line, crystal_tilt=tilt.tolist()), EPOCHS)
        if trial.has_diverged:
            break
        draft = draft.with_best(trial)
    return draft
