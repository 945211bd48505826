"""The offsets of scans that were joined, from where their own images overlap."""

import numpy as np

from ...arrays import HostArray
from ...report import correction, doubt
from ...scan import access
from ..job import Job
from ..matching import ALIKE, Match, Picture, best_match, picture_of


def _offsets(pictures: dict[int, Picture]) -> dict[int, HostArray]:
    """Place the first picture, and then always the one that best matches any that is placed."""
    offsets = {min(pictures): np.zeros(2)}
    matches: dict[tuple[int, int], Match] = {}
    while len(offsets) < len(pictures):
        newest, waiting = list(offsets)[-1], pictures.keys() - offsets
        matches |= {(newest, n): best_match(pictures[newest], pictures[n]) for n in waiting}
        open_pairs = [pair for pair in matches if pair[1] in waiting]
        placed, number = max(open_pairs, key=lambda pair: matches[pair].correlation)
        if matches[placed, number].correlation < ALIKE:
            break
        offsets[number] = offsets[placed] + matches[placed, number].move
    return offsets


def align(job: Job) -> Job:
    """Move each of several joined scans onto the others."""
    parts = access.parts(job.cleaned)
    if job.skips("geometry") or not parts.any():
        return job
    scan, probe = job.scan, job.record.probe
    assert probe is not None
    pictures = {
        int(number): picture_of(job, scan[parts == number], probe) for number in np.unique(parts)
    }
    offsets = _offsets(pictures)
    moves = np.array([offsets.get(number, np.zeros(2)) for number in range(parts.max() + 1)])
    listed = ", ".join(f"({row:+.1f}, {column:+.1f})" for row, column in moves[1:])
    sentence = f"Joined {len(moves)} scans, having moved those after the first by {listed} pixels."
    job = job.changed(record=job.record.moved(moves[parts]))
    job = job.noting(correction("joined", sentence, offsets=moves.tolist()))
    unmatched = pictures.keys() - offsets
    if not unmatched:
        return job
    sentence = (
        f"The image of scan {min(unmatched) + 1} matches no other, so it lies where it was given."
    )
    return job.noting(doubt("unmatched", sentence, "Join only scans whose fields overlap."))
