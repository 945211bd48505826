"""A camera that started some frames before or after the scan did."""

import math

import numpy as np

from ...arrays import HostArray
from ...estimators import MAGPIE
from ...estimators.trials import SIGNIFICANT, Trials
from ...report import correction
from ...scan import access
from ...scan.lag import Lag, best_lag, looks, rows_to_look_at
from ...scan.sample import read_frames
from .. import limits
from ..draft import Draft
from ..job import Job
from .search import search

FRAMES_PER_READ = 256  # bounds the memory
EPOCHS = 12  # of the fits with and without the lag


def _likeliest_lag(job: Job) -> tuple[Lag, HostArray]:
    """The lag under which neighbouring frames look most alike, and the rows that showed it."""
    record, positions = job.record, job.loaded.positions
    frames = record.cleaned(job.loaded, drop=False) if record.dropped else job.cleaned
    rows = rows_to_look_at(positions, math.prod(frames.frame_shape))
    pieces = np.array_split(rows, math.ceil(len(rows) / FRAMES_PER_READ))
    seen = np.concatenate([looks(read_frames(frames, some).counts) for some in pieces])
    most = min(math.isqrt(len(positions)), len(rows) // 8)
    return best_lag(seen, positions[rows], range(-most, most + 1), rival=0), rows


def shift_frames(draft: Draft) -> Draft:
    """Shift the frames along the scan if their looks suggest a lag, and a trial confirms it."""
    job, kept, positions = draft.job, draft.job.record.kept, draft.job.loaded.positions
    if job.skips("geometry") or access.parts(job.loaded).any():
        return draft
    lag, rows = _likeliest_lag(job)
    if lag.score < SIGNIFICANT:
        return draft
    sources = np.arange(len(positions)) - lag.frames
    moves = positions[np.clip(sources, 0, len(positions) - 1)] - positions
    is_placeless = (sources < 0) | (sources >= len(positions))

    # Both are fitted to the same frames, around a place where a lag breaks the scan.
    scan = access.without_frames(job.scan, np.flatnonzero(is_placeless[kept]))
    as_given = Trials(scan, MAGPIE(**job.parameters), middle=positions[rows[lag.seam]])
    shifted = as_given.at(scan.positions + moves[kept])
    holder, challenger = (x.run(x.begin(draft.refined), EPOCHS) for x in (as_given, shifted))
    comparison = as_given.compare(holder, challenger, limits.CLEAR_GAIN)
    if not comparison.wins:
        return draft
    side = "early" if lag.frames > 0 else "late"
    sentence = f"Shifted the frames along the scan: the camera began {abs(lag.frames)} too {side}."
    finding = correction("frame_lag", sentence, lag=lag.frames, **comparison.figures)
    set_aside = sorted({*job.record.set_aside, *kept[is_placeless[kept]].tolist()})
    if job.record.moves is not None:  # of a sample that slipped
        moves = moves + job.record.moves
    return search(job.noting(finding, moves=moves, set_aside=tuple(set_aside)))
