"""The model that every fit begins with, and the plan that the growth of the model ends in."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import HostArray
from ...estimators.trials import Candidate, PatchSize, Trial
from ...scan.cropping import middle_of, resampled
from ...scan.maps import IDENTITY
from ...solvers.schedule import FEW_FRAMES
from ...state import State
from .. import slices
from ..draft import Draft, trials_for
from ..exposure import exposure_of
from ..job import Job

log = logging.getLogger("magpie_est")
BOLD = 0.2  # the first alpha, which lets a fit leave a wrong image such as one without a vortex
CALM = 1.0  # the first alpha where noise would wreck a bolder fit
NEAR_FIELD_MOMENTUM = 0.95  # there nothing else speeds up the broad phase


class PatchFit(NamedTuple):
    """A trial's model, on the coarser pixels of its cropped frames."""

    state: State
    rows: HostArray  # of its frames in the whole scan


class Plan(NamedTuple):
    job: Job
    patch_fit: PatchFit | None = None


def with_rich_model(job: Job) -> Job:
    """The job with positions, gains and a background to refine, each restrained."""
    exposure = exposure_of(job.scan)
    settings: dict[str, Any] = {"refine_positions": True, "refine_gains": True, "restrain": True}
    # A background would take up the little that a weak sample scatters, and so its contrast.
    settings["refine_background"] = exposure.shows_background or not exposure.is_noise_limited
    if exposure.has_low_counts:
        settings["noise_model"] = "poisson"
    if job.is_near_field:
        settings["momentum"] = NEAR_FIELD_MOMENTUM
    is_thick = job.parameters.get("n_slices", 1) > 1
    is_small = len(job.cleaned) < FEW_FRAMES
    has_image = job.options.start is not None
    is_delicate = job.is_near_field or is_small or has_image or (exposure.is_noisy and not is_thick)
    job = job.choosing(**job.allowed(**settings))
    return job.noting(first_alpha=CALM if is_delicate else BOLD)


def first_draft(job: Job, size: PatchSize) -> Draft:
    """The rich model after its first epochs, with every shortcut."""
    assert job.record.probe is not None
    log.info("Growing the model")
    parameters = job.parameters
    size = size._replace(pixels=size.pixels // parameters.get("n_slices", 1))
    trials = trials_for(job, size)
    settings = {name: parameters[name] for name in ("momentum", "whole_object", "init")}
    candidate = Candidate(job.record.probe, "stored", IDENTITY, settings, job.record.first_alpha)
    trial = trials.begin(candidate)
    if job.record.aperture is not None:
        aperture = np.fft.ifftshift(middle_of(np.fft.fftshift(job.record.aperture), trials.shape))
        trial = trial.varied(replace(trial.state, aperture=aperture))
    if job.record.crystal_contrast:

        def advance(state: State) -> State:
            return trials.run(Trial(candidate, state), job.effort.lap).state

        trial = trial.varied(slices.at_contrast(trial.state, job.record.crystal_contrast, advance))
    # Two runs, so that the second shows whether the fit has converged.
    trial = trials.run(trial, job.effort.lap)
    return Draft(job, trials, trials.run(trial, job.effort.lap))


def write_down(draft: Draft) -> Plan:
    """The plan that has the best trial's choices in its record."""
    if draft.best.has_diverged:
        return Plan(draft.job.noting(first_alpha=CALM))
    draft = draft.with_fitted_map(only_turn=True)
    job, state, candidate = draft.job, draft.best.state, draft.best.candidate
    shape = job.cleaned.frame_shape
    job = job.mapped(candidate.linear).choosing(**job.allowed(**candidate.settings))
    job = job.noting(first_alpha=candidate.alpha)
    if job.parameters["refine_probe"]:
        job = job.noting(probe=resampled(draft.probe, shape))
    if job.record.crystal_contrast:
        job = job.noting(crystal_contrast=slices.phase_contrast(state))
    if state.aperture is None:
        job = job.noting(aperture=None)
    return Plan(job, PatchFit(state, draft.trials.frames))
