"""Cutting a thick sample into slices: their spacing, their probe, and their common image."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..arrays import Array, HostArray, move, to_host
from ..estimators.trials import Candidate, Trials
from ..physics.probe_refinement import aperture
from ..probes import with_defocus
from ..scan import access
from ..scan.cropping import resampled
from ..solvers.sample import equal_slices
from ..state import State
from .regions import scanned_area

OUTLINE = 1 / 8  # of the window, as the rms blur that takes the detail from a slice
MOST_EXAGGERATION = 1.8  # of the phase at once; with more, a fit may not come down again
MOST_EXAGGERATIONS = 4  # in one start
REACHED = 0.9  # of the contrast that is aimed at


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


def _outlines(state: State) -> HostArray:
    """Each slice without its detail."""
    blur = OUTLINE * np.array(state.probe.shape[1:])
    return ndimage.gaussian_filter(to_host(state.object), (0, *blur))


def projected_phase(state: State) -> HostArray:
    """The phase of the slices' detail, summed. Unlike the image's phase, it does not wrap."""
    return np.angle(to_host(state.object) * _outlines(state).conj()).sum(axis=0)


def restacked(state: State, count: int, contrast: float = 1.0) -> State:
    """The state with so many equal slices, whose detail has `contrast` times the phase."""
    outline = equal_slices(_outlines(state).prod(axis=0), count)
    slices = outline * np.exp(1j * contrast / count * projected_phase(state))
    spacing = [thickness_of(state) / count] * (count - 1)
    like = state.object
    return replace(
        state.without_memory(), object=move(slices, like, like.dtype), slice_spacing=spacing
    )


def phase_contrast(state: State) -> float:
    """The rms of the projected phase's detail, in the scanned area."""
    return float(projected_phase(state)[scanned_area(state)].std())


def exaggerated(state: State, probe: Array, factor: float = MOST_EXAGGERATION) -> State:
    """The state with a stronger phase, and with a `probe` that the weak phase has not spoilt.

    A fit from a flat start can settle at half the phase of heavy columns of atoms, with too small a
    source to make up for it. From too much phase it finds the truth.
    """
    return replace(restacked(state, state.object.shape[0], factor), probe=probe)


def at_contrast(state: State, contrast: float, advance: Callable[[State], State | None]) -> State:
    """A flat start, advanced and exaggerated in turn until its phase has a known contrast."""
    probe = state.probe
    for _ in range(MOST_EXAGGERATIONS):
        after = advance(state)
        if after is None:
            break
        lacking = contrast / (phase_contrast(after) or math.inf)
        if REACHED * lacking < 1:
            return after
        state = exaggerated(after, probe, min(lacking, MOST_EXAGGERATION))
    return state
