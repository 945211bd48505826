"""A job that goes on from a stored fit."""

import logging
from dataclasses import replace

import numpy as np

from ..arrays import HostArray, to_host
from ..estimators import MAGPIE, fitted
from ..estimators.reuse import is_same_data
from ..record import Fit, Record
from ..scan.canvas import WHOLE_PIXEL_TOLERANCE
from ..scan.maps import IDENTITY, is_near
from ..scan.scan import ORIENTATIONS
from .diagnosis import BLANK
from .fitting import REVIEWS, WholeFit
from .inputs import as_model
from .job import Job

log = logging.getLogger("magpie_est")
OTHER_DATA = "The result was made from other data, or other reading options. Repeat those."


def _dropped_by_format_1(totals: HostArray) -> HostArray:
    median = np.median(totals[totals > 0])
    return (totals < BLANK * median) | (totals > median / BLANK)


def _older_record(job: Job, model: MAGPIE) -> Record:
    """For a result that does not hold its options, or that an estimator made by itself."""
    state, record, loaded = fitted.state_of(model), fitted.record_of(model), job.loaded
    if record is None:
        is_bad = _dropped_by_format_1(job.statistics.totals)
        dropped = np.flatnonzero(is_bad & (len(loaded) > len(state.positions))).tolist()
        stage = Fit.LAST_EPOCH if model.converged_ else Fit.RUNNING
        record = Record(None, dropped=tuple(dropped), fit=stage)
    if len(loaded) != len(state.positions) + len(record.dropped):
        raise ValueError(OTHER_DATA)
    stored = model.report_.figures.get("treatment", {}) if hasattr(model, "report_") else {}
    record = record.completed(loaded.positions, state.given_positions, state.canvas)
    if job.options.start is None and not stored.get("has_new_positions"):
        linear = np.array(stored.get("linear") or IDENTITY)
        cases = (loaded.oriented(case).positions[record.kept] @ linear for case in ORIENTATIONS)
        spreads = (np.ptp(case - state.given_positions, axis=0).max() for case in cases)
        if min(spreads) > WHOLE_PIXEL_TOLERANCE:
            raise ValueError(OTHER_DATA)
    done = (*REVIEWS, "verdict") if record.fit is Fit.ENDED else ()
    # It does not say which of its settings were the user's, so any may have been.
    fixed = ("refine_gains", "refine_positions", *["n_probe_modes"] * bool(model.n_probe_modes))
    return replace(record, probe=to_host(model.probe_), done=done, fixed=fixed)


def _as_stored(job: Job, model: MAGPIE) -> Job:
    """The job with the result's record. Other data than the result's are refused."""
    state, record, positions = fitted.state_of(model), fitted.record_of(model), job.loaded.positions
    if record is None or record.loaded is None:
        record = _older_record(job, model)
    assert record.loaded is not None
    has_same_count = record.loaded.shape == positions.shape
    if not (has_same_count and is_near(record.loaded, positions, WHOLE_PIXEL_TOLERANCE)):
        raise ValueError(OTHER_DATA)
    record = replace(
        record,
        skip=tuple(sorted({*record.skip, *job.options.skip})),
        fixed=tuple(sorted({*record.fixed, *job.options.fitting})),
        positions=state.given_positions,
        canvas=state.canvas,
    )
    job = job.changed(record=record)
    has_same_shape = job.cleaned.frame_shape == tuple(state.probe.shape[1:])
    if not (has_same_shape and is_same_data(state, job.scan, job.statistics.totals.sum())):
        raise ValueError(OTHER_DATA)
    return job


def resumed(job: Job) -> WholeFit:
    """The stored fit, to go on with. What is given again overrules what is stored."""
    options = job.options
    assert options.resume is not None
    model = as_model(options.resume)
    job = _as_stored(job, model)
    if options.effort not in (None, job.record.effort):
        raise ValueError(
            f"The result was begun with effort={job.record.effort!r}, which has chosen its model. "
            "Leave out effort to resume it, or fit afresh."
        )
    settings = model.get_params() | options.fitting
    has_epochs = model.n_iter_ < settings["max_iter"]
    has_other_end = settings["tol"] != model.tol or model.tol == 0
    if job.record.fit is not Fit.RUNNING and has_other_end and has_epochs:
        job = job.noting(fit=Fit.RUNNING, done=())
    if "verdict" not in job.record.done:
        job = job.noting(assessment=())
    if job.record.fit is Fit.RUNNING:
        model.set_params(**(options.fitting if has_epochs else {"max_iter": model.n_iter_}))
    elif "verdict" in job.record.done:
        log.info("The stored fit is finished, so no epoch is run and its settings stay")
    inherited = model.get_params() | {"callback": None, "warm_start": False}
    return WholeFit(job.changed(inherited=inherited), model)
