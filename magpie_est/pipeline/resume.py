"""A job that goes on from a stored fit."""

import logging
from dataclasses import replace

import numpy as np

from ..arrays import to_host
from ..estimators import MAGPIE, fitted
from ..estimators.reuse import is_same_data
from ..record import Fit, Record
from ..scan import Scan
from ..scan.canvas import WHOLE_PIXEL_TOLERANCE
from ..scan.maps import IDENTITY, is_near
from ..scan.scan import ORIENTATIONS
from .diagnosis import blank_and_absurd
from .inputs import as_model
from .job import Job
from .options import Options
from .steps import CALIBRATING, FITTING, LOOKING, VERDICT
from .steps.verdict import CODES

log = logging.getLogger("magpie_est")
NAMES = [step.name for step in (*LOOKING, *CALIBRATING, *FITTING, VERDICT)]
BEFORE_THE_FIT = tuple(NAMES[: NAMES.index("handover") + 1])
OTHER_DATA = "The result was made from other data, or other reading options. Repeat those."


def _older_record(job: Job, model: MAGPIE) -> Record:
    """For a result that does not hold its options, or that an estimator made by itself."""
    state, record, loaded = fitted.state_of(model), fitted.record_of(model), job.loaded
    if record is None:
        is_bad = np.any(blank_and_absurd(job.statistics.totals), axis=0)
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
    done = tuple(NAMES) if record.fit is Fit.ENDED else BEFORE_THE_FIT
    # It does not say which of its settings were the user's, so any may have been.
    fixed = ("refine_gains", "refine_positions", *["n_probe_modes"] * bool(model.n_probe_modes))
    return replace(record, probe=to_host(model.probe_), done=done, fixed=fixed)


def resumed(loaded: Scan, options: Options) -> Job:
    """What is given again overrules what is stored."""
    assert options.resume is not None
    job, model = Job(loaded, options), as_model(options.resume)
    state, record = fitted.state_of(model), fitted.record_of(model)
    if record is None or record.loaded is None:
        record = _older_record(job, model)
    assert record.loaded is not None
    is_alike = record.loaded.shape == loaded.positions.shape
    if not (is_alike and is_near(record.loaded, loaded.positions, WHOLE_PIXEL_TOLERANCE)):
        raise ValueError(OTHER_DATA)
    skip, fixed = sorted({*record.skip, *options.skip}), sorted({*record.fixed, *options.fitting})
    record = replace(record, skip=tuple(skip), fixed=tuple(fixed))
    job.record = record = replace(record, positions=state.given_positions, canvas=state.canvas)
    is_alike = job.cleaned.scan.frame_shape == tuple(state.probe.shape[1:])
    if not (is_alike and is_same_data(state, job.scan, job.statistics.totals.sum())):
        raise ValueError(OTHER_DATA)

    settings = model.get_params() | options.fitting
    goes_on = settings["tol"] != model.tol or model.tol == 0
    if record.fit is not Fit.RUNNING and goes_on and model.n_iter_ < settings["max_iter"]:
        job.record = replace(record.without("richer_models"), fit=Fit.RUNNING, done=BEFORE_THE_FIT)
    if VERDICT.name not in job.record.done:
        job.record = job.record.without(*CODES)
    if job.record.fit is Fit.RUNNING:
        has_epochs = model.n_iter_ < settings["max_iter"]
        model.set_params(**(options.fitting if has_epochs else {"max_iter": model.n_iter_}))
    elif VERDICT.name in record.done:
        log.info("The stored fit is finished, so no epoch is run and its settings stay")
    job.model, job.given = model, model.get_params() | {"callback": None, "warm_start": False}
    return job
