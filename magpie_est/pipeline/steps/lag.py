"""A camera that started some frames before or after the scan did."""

from dataclasses import replace

import numpy as np

from ...record import Record
from ...report import correction
from ...scan import access
from ...scan.lag import best_lag, looks, rows_to_look_at
from ...scan.sample import read_frames
from .. import limits
from ..job import Job
from ..trials import Trials
from . import start


def choose(job: Job) -> Record:
    record, loaded = job.record, job.loaded.positions
    if record.positions is not None or access.parts(job.loaded).any():
        return record
    frames = record.cleaned(job.loaded, drop=False) if record.dropped else job.cleaned.scan
    rows = rows_to_look_at(loaded, frames.shape[1] * frames.shape[2])
    pieces = np.array_split(rows, -(-len(rows) // limits.PATCH_FRAMES[1]))
    seen = np.concatenate([looks(read_frames(frames, some).counts) for some in pieces])
    most = min(int(len(loaded) ** 0.5), len(rows) // 8)
    lag = best_lag(seen, loaded[rows], range(-most, most + 1), rival=0)
    if lag.score < limits.SIGNIFICANT:
        return record

    sources = np.arange(len(loaded)) - lag.frames
    moves = loaded[np.clip(sources, 0, len(loaded) - 1)] - loaded
    placeless = np.intersect1d(
        np.flatnonzero((sources < 0) | (sources >= len(loaded))), record.kept
    )
    side = "early" if lag.frames > 0 else "late"
    sentence = f"Shifted the frames along the scan: the camera began {abs(lag.frames)} too {side}."
    # Both are fitted across the seam, on the same frames.
    record = start.as_given(job)
    scan = record.placed(job.cleaned.scan)
    scan = access.without_frames(scan, np.searchsorted(record.kept, placeless))
    given = Trials(
        scan, job.parameters, scan.positions[np.searchsorted(record.kept, rows[lag.seam])]
    )
    other = given.at(scan.positions + moves[record.kept])
    candidate = replace(job.trial.candidate, probe=job.trials.probe_of(job.trial))
    verdict = given.compare(given.start(candidate, 3), other.start(candidate, 3))
    if not verdict.wins:
        return job.record
    finding = correction("frame_lag", sentence, lag=lag.frames, **verdict.figures)
    set_aside = tuple(sorted({*record.set_aside, *placeless.tolist()}))
    return start.choose_again(job, record.noting(finding, moves=moves, set_aside=set_aside))
