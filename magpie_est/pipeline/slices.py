"""Cutting a thick sample into slices: how thick it is, and how many slices it needs."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from ..estimators.trials import Candidate, Trial, Trials, lowest_point
from ..physics.probe_refinement import aperture
from ..probes import with_defocus
from ..scan import access
from ..scan.cropping import resampled
from ..state import State
from .draft import Draft
from .regions import scanned_area

SLICES_PER_DEPTH = 4  # in a depth of focus
MOST_PHASE = 1.2  # radians in one slice; a column of atoms that has more gets a wrong image
MOST_SLICES = 16  # more cost time and gain nothing that can be seen
STEP = 1.35  # between the thicknesses that are tried
MOST_STEPS = 4  # a factor of 3.3 either way
EPOCHS = 10  # of the trial of each thickness


def _square_pixels_per_metre(trials: Trials) -> float:
    """The wavelength over the area of the patch's pixel, which turns a distance into a defocus."""
    geometry = trials.geometry
    assert geometry.wavelength
    return geometry.wavelength / math.prod(geometry.pixel_size)


def _on_patch(trials: Trials, probe: HostArray) -> HostArray:
    return resampled(probe, trials.shape).reshape(-1, *trials.shape)


def depth_of_focus(trials: Trials, probe: HostArray) -> float:
    """The distance, in metres, over which this beam's finest structure changes."""
    return 1 / aperture(_on_patch(trials, probe)) ** 2 / _square_pixels_per_metre(trials)


def thickness_of(state: State) -> float:
    """In metres. Each slice stands for a slab as thick as the gap between two."""
    return float(np.mean(state.slice_spacing)) * len(state.object) if state.slice_spacing else 0.0


def carried(trials: Trials, probe: HostArray, metres: float) -> HostArray:
    """The probe so much further downstream. A near-field probe hardly changes over a sample."""
    probe = _on_patch(trials, probe)
    if access.is_near_field(trials.patch):
        return probe
    return with_defocus(probe, metres * _square_pixels_per_metre(trials))


def sliced(trials: Trials, candidate: Candidate, thickness: float, count: int) -> Candidate:
    """The candidate with slices. Its probe is taken for the one in the middle of the sample."""
    spacing = thickness / count
    probe = carried(trials, candidate.probe, -spacing * (count - 1) / 2)
    return replace(candidate, probe=probe).with_settings(n_slices=count, slice_spacing=spacing)


def _count_needed(draft: Draft, thickness: float) -> int:
    state = draft.best.state
    outline = ndimage.gaussian_filter(state.object, (0, *np.divide(state.probe.shape[1:], 8)))
    phase = np.angle(state.object * outline.conj()).sum(axis=0)[scanned_area(state)]
    for_depth = SLICES_PER_DEPTH * thickness / depth_of_focus(draft.trials, state.probe)
    for_phase = np.ptp(np.quantile(phase, [0.01, 0.999])) / MOST_PHASE
    return int(np.clip(math.ceil(max(for_depth, for_phase)), 2, MOST_SLICES))


def fit_thickness(draft: Draft) -> Draft:
    """Find the thickness at which the loss is least, and give it as many slices as it needs."""
    trials, state = draft.trials, draft.best.state
    first = thickness_of(state)
    middle = carried(trials, state.probe, sum(state.slice_spacing) / 2)
    candidate = replace(draft.best.candidate, probe=middle)

    @cache
    def trial_at(steps: float, count: int) -> Trial:
        thick = sliced(trials, candidate, first * STEP**steps, count)
        return trials.run(trials.begin(thick), EPOCHS)

    count = max(_count_needed(draft, first), draft.n_slices)
    steps = lowest_point(lambda steps: trial_at(steps, count).loss, MOST_STEPS)
    nearest = draft.with_best(trial_at(round(steps), count))
    count = max(_count_needed(nearest, first * STEP**steps), draft.n_slices)
    best = trial_at(steps, count)
    return draft if best.has_diverged else draft.with_best(best)
