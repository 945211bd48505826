"""What the user has said of the positions and the start, which no later step may overrule."""

import logging
from dataclasses import replace

import numpy as np

from ...arrays import HostArray, to_host
from ...estimators import fitted
from ...scan.maps import orientation_map, pitch_of
from ...state import State
from ..diagnosis import blank_and_absurd
from ..inputs import as_model
from ..job import Job
from ..options import Result
from ..starting.orientation import best_orientation

log = logging.getLogger("magpie_est")


def _blank_or_absurd(job: Job) -> tuple[int, ...]:
    blank, absurd = blank_and_absurd(job.statistics.totals, job.cleaned.positions)
    return tuple(np.flatnonzero(blank | absurd).tolist())


def _flux_of(job: Job, state: State) -> HostArray | None:
    """The gains that suit a fit's image. Gains from the counts would repeat its absorption."""
    if state.gains is None and job.loaded.flux is not None:
        return None
    flux = np.ones(len(job.loaded))
    if state.gains is not None:
        flux[job.record.kept] = state.gains
    return flux


def _from_result(job: Job, result: Result) -> Job:
    """The job, to begin with the object, probe, positions and gains of an earlier fit."""
    model = as_model(result)
    state, earlier = fitted.state_of(model), fitted.record_of(model)
    if len(job.loaded) > len(state.positions):  # the fit has no position for a frame it dropped
        job = job.noting(dropped=earlier.dropped if earlier else _blank_or_absurd(job))
    if len(job.record.kept) != len(state.positions):
        raise ValueError(
            f"start has {len(state.positions)} positions, but the scan has {len(job.loaded)} "
            "frames. Start from a result of this scan, or use only its probe."
        )
    optics = state.geometry.optics if state.geometry else {}
    job = job.choosing(**job.allowed(**optics))
    n_slices = state.object.shape[0]
    if n_slices > 1 and job.may_choose("n_slices"):
        job = job.choosing(n_slices=n_slices, slice_spacing=list(state.slice_spacing))
    keeps_slices = n_slices == job.parameters.get("n_slices", 1) > 1
    first_object = to_host(state.object if keeps_slices else state.image)
    record = job.record.completed(job.loaded.positions, state.positions, state.canvas)
    record = replace(record, probe=to_host(model.probe_), flux=_flux_of(job, state))
    return job.changed(record=record, inherited={"init": first_object})


def _oriented(job: Job, case: str) -> Job:
    if case == "auto":
        log.info("Trying the orientations")
        usable = replace(job.record, dropped=_blank_or_absurd(job)).applied(job.loaded)
        case = job.once(lambda _: best_orientation(usable, job.parameters["n_jobs"]))
        log.info(f"Found --orientation={case}")
    return _skipping(job.noting(linear=orientation_map(case, pitch_of(job.loaded))), "geometry")


def _skipping(job: Job, *groups: str) -> Job:
    return job.noting(skip=tuple(sorted({*job.record.skip, *groups})))


def follow_options(job: Job) -> Job:
    """Record the orientation, the earlier fit and the probe that the user has given."""
    if not job.statistics.totals.any():
        raise ValueError("frames has no counts in any valid pixel. Check frames and valid.")
    if job.options.orientation is not None:
        job = _oriented(job, job.options.orientation)
    if job.options.start is not None:
        job = _from_result(job, job.options.start)
    if job.has_given_object:
        # A given object lies on the canvas of the positions as they are, and suits its probe.
        job = _skipping(job, "geometry", "probe")
    if job.record.probe is None and job.loaded.probe is not None:
        job = job.noting(probe=to_host(job.loaded.probe))
    return job
