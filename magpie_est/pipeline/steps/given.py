"""What the user has said of the positions and the start, which no later step may overrule."""

import logging
from dataclasses import replace

import numpy as np

from ...arrays import to_host
from ...estimators import fitted
from ...record import Record
from ...scan.maps import orientation_map, pitch_of
from ..diagnosis import blank_and_absurd
from ..inputs import as_model
from ..job import Job
from ..options import Result
from ..orientation import best_orientation

log = logging.getLogger("magpie_est")


def _blank_or_absurd(job: Job) -> tuple[int, ...]:
    totals = job.statistics.totals
    return tuple(np.flatnonzero(np.any(blank_and_absurd(totals), axis=0)).tolist())


def _from_result(job: Job, result: Result) -> Record:
    model = as_model(result)
    state, earlier = fitted.state_of(model), fitted.record_of(model)
    record = job.record
    if len(job.loaded) > len(state.positions):  # the fit has no position for a frame it dropped
        record = replace(record, dropped=earlier.dropped if earlier else _blank_or_absurd(job))
    if len(record.kept) != len(state.positions):
        raise ValueError(
            f"start has {len(state.positions)} positions, but the scan has {len(job.loaded)} "
            "frames. Start from a result of this scan, or use only its probe."
        )
    is_thick = state.object.shape[0] == job.parameters.get("n_slices", 1) > 1
    job.given["init"] = to_host(state.object if is_thick else state.image)
    found = state.geometry.optics if state.geometry else {}
    record = record.set({name: x for name, x in found.items() if job.may_choose(name)})
    record = record.completed(job.loaded.positions, state.positions, state.canvas)
    return replace(record, probe=to_host(model.probe_))


def follow_options(job: Job) -> Record:
    options, record, skip = job.options, job.record, set(job.record.skip)
    if not job.statistics.totals.any():
        raise ValueError("frames has no counts in any valid pixel. Check frames and valid.")
    if (case := options.orientation) == "auto":
        log.info("Trying the orientations")
        usable = replace(record, dropped=_blank_or_absurd(job)).applied(job.loaded)
        case = job.once(lambda: best_orientation(usable, job.parameters["n_jobs"]))
        log.info(f"Found --orientation={case}")
    if case is not None:
        record = replace(record, linear=orientation_map(case, pitch_of(job.loaded)))
        skip.add("geometry")
    if options.defocus is not None:
        skip.add("probe")
    if options.start is not None:
        record = _from_result(job, options.start)
    if not isinstance(job.parameters["init"], str | None):
        skip |= {"geometry", "probe"}  # it lies on the canvas of the positions as they are
    if record.probe is None and job.loaded.probe is not None:
        record = replace(record, probe=to_host(job.loaded.probe))
    return replace(record, skip=tuple(sorted(skip)))
