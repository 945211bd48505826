"""From the fit of a patch of cropped frames to the first state of the whole scan's fit."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, Shape, move
from ...estimators import MAGPIE, fitted
from ...physics.probe_refinement import power
from ...scan import DataWarning, access
from ...scan.canvas import Canvas
from ...scan.cropping import resampled
from ...solvers.slope import follow_slope
from ...state import State
from .. import slices
from ..diagnosis import about_frames, about_the_scan, blank_and_absurd
from ..job import Job
from ..modelling.plan import PatchFit

CRYSTAL_EPOCHS = 5  # between two exaggerations of the phase
BACKGROUND_BLUR = 9  # pixels, which smooths the noise of the mean frame away
LOBES = 4  # of the Lanczos kernel that interpolates the object


def warn_about_scan(job: Job) -> None:
    """Warn of what still looks wrong, and is for the user to put right."""
    messages = list(about_the_scan(job.scan, job.statistics))
    if job.skips("frames"):
        messages += about_frames(*blank_and_absurd(job.statistics.totals, job.cleaned.positions))
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=1)


def _interpolating(places: HostArray, size: int) -> HostArray:
    """The matrix that takes a line of `size` pixels to these places. Its ends are repeated."""
    distances = np.clip(places, 0, size - 1)[:, None] - np.arange(size)
    weights = np.sinc(distances) * np.sinc(distances / LOBES) * (abs(distances) < LOBES)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _object_on(canvas: Canvas, window: Shape, positions: HostArray, patch: State) -> HostArray:
    """The patch's slices on the finer pixels of the whole scan, whose frames are at `positions`."""
    patch_window = np.array(patch.probe.shape[1:])
    coarsening = window / patch_window
    # The middle of a window is the same point of the sample on both grids.
    middle = positions.mean(axis=0) + np.array(window) // 2 - canvas.origin
    patch_middle = patch.given_positions.mean(axis=0) + patch_window // 2 - patch.canvas.origin
    down, across = (
        _interpolating(
            patch_middle[axis] + (np.arange(canvas.shape[axis]) - middle[axis]) / coarsening[axis],
            patch.canvas.shape[axis],
        )
        for axis in (0, 1)
    )
    return down @ patch.object @ across.T


def _padded_background(patch: HostArray, job: Job) -> HostArray:
    """The patch's background, continued over the pixels that its crop has left out."""
    scan = job.cleaned
    if patch.shape == scan.frame_shape:
        return patch
    before = np.array(scan.frame_shape) // 2 - np.array(patch.shape) // 2
    after = np.subtract(scan.frame_shape, patch.shape) - before
    padded = np.fft.ifftshift(np.pad(np.fft.fftshift(patch), np.c_[before, after], mode="edge"))
    # No pixel has more background than it has counts.
    ceiling = np.where(job.statistics.n_valid > 0, job.statistics.mean_frame, np.inf)
    bounded = np.minimum(padded, access.to_model_layout(scan, ceiling))
    return ndimage.uniform_filter(bounded, BACKGROUND_BLUR, mode="wrap")


def _take_over(state: State, job: Job, patch_fit: PatchFit) -> None:
    """Give the state all that a fit of every frame has found."""
    patch, window = patch_fit.state, job.cleaned.frame_shape
    rows, like = patch_fit.rows, state.probe
    slices = _object_on(state.canvas, window, state.given_positions[rows], patch)
    state.object = move(slices, like, like.dtype)
    state.trial_epochs = patch.epoch
    state.positions = state.positions.copy()
    coarsening = np.divide(window, patch.probe.shape[1:])
    state.positions[rows] += (patch.positions - patch.given_positions) * coarsening
    if state.probe_power is not None:
        state.basis = move(resampled(patch.basis, window), like, like.dtype)
        state.probe_power = float(power(state.probe))
    for name in ("gains", "weights"):
        if getattr(patch, name) is not None:
            getattr(state, name)[rows] = getattr(patch, name)
    if patch.background is not None:
        state.background = _padded_background(patch.background, job)


def _at_crystals_contrast(model: MAGPIE, job: Job, state: State) -> State:
    """A thick crystal's start, with as strong a phase as the trials have found."""
    if not (job.record.crystal_contrast and job.may_choose("init")):
        return state
    work, alphas = job.shared(job.scan), [job.record.first_alpha or 1.0] * CRYSTAL_EPOCHS

    def advance(state: State) -> State | None:
        after = fitted.advanced(model, work.share(state), work, alphas)
        return after and work.whole(after)

    state = slices.at_contrast(work.whole(state), job.record.crystal_contrast, advance)
    return work.share(replace(state.without_memory(), epoch=0, trial_epochs=state.age))


def first_state(model: MAGPIE, job: Job, patch_fit: PatchFit | None) -> State:
    """This process's part of the state that the fit starts from.

    A patch that had every frame hands on its whole model. Otherwise only the probe is kept.
    """
    scan, record = job.scan, job.record
    has_every_frame = patch_fit is not None and len(patch_fit.rows) == np.sum(~scan.set_aside)
    if patch_fit is not None and has_every_frame and job.may_choose("init"):
        flat_start = MAGPIE(**model.get_params(deep=False)).set_params(init=None)
        state = fitted.first_state(flat_start, job.shared(scan))
        _take_over(state, job, patch_fit)
        state.aperture = record.aperture
    else:
        state = fitted.first_state(model, job.shared(scan))
        state.aperture = record.aperture
        state = _at_crystals_contrast(model, job, state)
    if record.focus_slope is not None:
        state.focus_slope = record.focus_slope
        follow_slope(state)
    state.patience = job.effort.patience
    if model.alpha == "auto" and record.first_alpha is not None:
        state.alpha = record.first_alpha
    return state
