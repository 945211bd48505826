"""A job that goes on from a stored fit."""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays import HostArray, to_host
from ..estimators import MAGPIE, fitted
from ..record import Fit, Record
from ..scan import Geometry, access
from ..scan.canvas import WHOLE_PIXEL_TOLERANCE
from ..scan.maps import IDENTITY
from ..scan.scan import ORIENTATIONS
from ..state import State
from . import differences
from .diagnosis import BLANK
from .fitting import REVIEWS, WholeFit
from .inputs import as_model
from .job import Job
from .starting.search import about_guess

log = logging.getLogger("magpie_est")


def _refuse_any(found: Iterable[str]) -> None:
    """Raise an error that names these differences, if there are any."""
    listed = "; ".join(dict.fromkeys(found))
    if listed:
        raise ValueError(
            f"The result was made from other data, or other options. It differs in {listed}. "
            "Repeat its options to resume it, or fit afresh."
        )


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
        _refuse_any(["the number of frames"])
    stored = model.report_.figures.get("treatment", {}) if hasattr(model, "report_") else {}
    record = record.completed(loaded.positions, state.given_positions, state.canvas)
    if job.options.start is None and not stored.get("has_new_positions"):
        linear = np.array(stored.get("linear") or IDENTITY)
        cases = (loaded.oriented(case).positions[record.kept] @ linear for case in ORIENTATIONS)
        spreads = (np.ptp(case - state.given_positions, axis=0).max() for case in cases)
        if min(spreads) > WHOLE_PIXEL_TOLERANCE:
            _refuse_any(["the positions", *differences.in_lengths(state, job)])
    done = (*REVIEWS, "verdict") if record.fit is Fit.ENDED else ()
    # It does not say which of its settings were the user's, so any may have been.
    fixed = ("refine_gains", "refine_positions", *["n_probe_modes"] * bool(model.n_probe_modes))
    return replace(record, probe=to_host(model.probe_), done=done, fixed=fixed)


def _with_stored_lengths(job: Job, state: State) -> Job:
    """The job, with the result's lengths in place of any that its scan lacks."""
    if state.geometry is None or state.geometry.near_field != job.is_near_field:
        return job
    given = job.loaded.geometry or Geometry()
    # Without a focus_distance, the beam is a parallel one.
    names = [name for name in differences.LENGTHS if name != "focus_distance"]
    lacking = {name: getattr(state.geometry, name) for name in names if not getattr(given, name)}
    loaded = access.changed(job.loaded, geometry=replace(given, **lacking))
    return replace(job, loaded=loaded)


def _check_as_loaded(job: Job, model: MAGPIE, record: Record) -> None:
    """Refuse a scan that differs from the result's, as far as that shows without a pass."""
    state = fitted.state_of(model)
    _refuse_any(differences.in_frame_shape(state, record, job))
    found = list(differences.in_geometry(state, record, job))
    found += differences.in_options(record, job)
    if record.loaded is not None:
        found += differences.in_positions(state, record, job)
    _refuse_any(found)
    if record.fingerprint is not None and job.record.fingerprint is not None:
        fingerprints = record.fingerprint, job.record.fingerprint
        _refuse_any(differences.in_fingerprints(*fingerprints, keeps_probe=not model.refine_probe))


def _as_stored(job: Job, model: MAGPIE) -> Job:
    """The job with the result's record. Other data than the result's are refused."""
    state = fitted.state_of(model)
    record = fitted.record_of(model)
    job = _with_stored_lengths(job, state)
    _check_as_loaded(job, model, record or Record(None))
    if record is None or record.loaded is None:
        record = _older_record(job, model)
    has_fingerprint = record.fingerprint is not None
    record = replace(
        record,
        fingerprint=record.fingerprint or job.record.fingerprint,
        skip=tuple(sorted({*record.skip, *job.options.skip})),
        fixed=tuple(sorted({*record.fixed, *job.options.fitting})),
        positions=state.given_positions,
        canvas=state.canvas,
    )
    job = job.changed(record=record)
    _refuse_any(differences.in_cleaned_frames(state, job))
    if not has_fingerprint:
        _refuse_any(differences.in_misfit(model, job))
    return job


def _relabel(job: Job, model: MAGPIE) -> Job:
    """Give the model the job's lengths, and return the job with its report to be made again."""
    state = fitted.state_of(model)
    changes = differences.in_lengths(state, job)
    if not changes:
        return job
    log.info(f"The fit does not depend on these lengths, so it takes them: {'; '.join(changes)}")
    relabelled = replace(state, geometry=job.scan.geometry)
    fitted.restore(model, relabelled, model.history_, model.converged_)
    guesses = [x.figures for x in job.record.findings if x.code == "guessed_probe"]
    reworded = [about_guess(job, guess["origin"], guess["defocus"]) for guess in guesses]
    is_finished = "verdict" in job.record.done
    return job.noting(*reworded, done=tuple(REVIEWS) if is_finished else job.record.done)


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
    job = _relabel(job, model)
    # A fit that has ended goes on only if it is given a new end, and epochs to reach it.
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
