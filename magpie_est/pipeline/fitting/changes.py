"""A sample that slips, or changes in another way, while it is scanned.

A small slip shows as a step in the corrections of the positions. A larger one, or another change,
leaves a rift: the frames from just before and just after it contradict each other.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...arrays import HostArray, to_host
from ...estimators.trials import SIGNIFICANT
from ...physics.probe_refinement import radius_of
from ...record import Slip
from ...report import Finding, correction, doubt
from ...scan import Scan, access
from ...scan.maps import affine_part
from ...scan.noise import signal_and_noise
from ...scan.statistics import lit_frames, typical_counts
from ...solvers.beam import slow_waves
from .. import limits
from ..exposure import exposure_of
from ..job import Job
from ..matching import ALIKE, best_match, picture_of
from .fit import WholeFit

LEAST_FRAMES = 48  # fewer cannot tell a step from a drift
LEAST_SLIP = 1.0  # pixels; the refined positions mend a smaller one well enough
SHORTEST_PART = 0.05  # of the frames, before and after a change
DRIFT_ORDERS = 8  # cosines in time, which take up a drift
RIFT = 2.0  # times the usual misfit above the noise, for the frames around a change
ONE_SIGMA_BELOW = 0.16  # as a quantile
MOST_MENDS = 3  # a large slip is measured roughly at first, and a sample may slip again
OVERLAP_KEPT = 0.5  # of the overlapping pairs of frames across a rift, by a slip that is believed
RIFT_FRAMES = 150  # from each side of a rift, whose images are compared


class Change(NamedTuple):
    frame: int  # the first after it
    slip: HostArray | None  # in the pixels of the fit; None if the sample has become another
    has_rift: bool = True  # or else the refined positions have followed it


def _step_in_positions(given: HostArray, fitted: HostArray) -> Change | None:
    """A step in the corrections that neither a linear map nor a drift explains."""
    count = len(given)
    smooth = np.linalg.qr(np.c_[given - given.mean(axis=0), slow_waves(count, DRIFT_ORDERS)])[0]
    rest = fitted - given - smooth @ (smooth.T @ (fitted - given))

    # The least-squares size of a step at each frame, and its variance for a unit of noise.
    def from_each_on(values: HostArray) -> HostArray:
        return np.cumsum(values[::-1], axis=0)[::-1]

    precisions = np.arange(count, 0, -1) - np.sum(from_each_on(smooth) ** 2, axis=1)
    margin = max(int(SHORTEST_PART * count), 1)
    gains = np.sum(from_each_on(rest) ** 2, axis=1) / np.maximum(precisions, 1e-9)
    frame = margin + int(np.argmax(gains[margin:-margin]))
    size = from_each_on(rest)[frame] / precisions[frame]
    # Rows of a raster jitter as wholes, so the step is held against all that is left.
    scatter = np.sqrt(max(np.sum(rest**2) - gains[frame], 0) / count)
    if np.linalg.norm(size) < max(LEAST_SLIP, SIGNIFICANT * scatter):
        return None
    is_after = np.arange(count)[:, None] >= frame
    linear = affine_part(given, fitted - is_after * size)
    return Change(frame, size @ np.linalg.inv(linear), has_rift=False)


def _rift(job: Job, misfits: HostArray) -> int | None:
    """The middle of a run of frames that fit far worse than the rest."""
    totals = job.statistics.totals
    featureless, noise = signal_and_noise(job.scan, any_gain=True)
    relative = misfits / np.maximum(totals, typical_counts(totals))
    run = ndimage.median_filter(relative, int(len(totals) ** 0.5) | 1, mode="reflect")
    is_lit = lit_frames(totals)
    usual = np.quantile(run[is_lit], 0.25)
    peak, rise = int(run.argmax()), run.max() - usual
    # A frame's noise depends on what it sees. The better half of the frames shows by how much.
    scatter = np.ptp(np.quantile(relative[is_lit], [ONE_SIGMA_BELOW, 0.5]))
    beyond_usual = (RIFT - 1) * (usual - noise)
    worth_mending = limits.EXPLAINED * featureless
    beyond_chance = SIGNIFICANT * scatter
    if rise < max(beyond_usual, worth_mending, beyond_chance):
        return None
    labels = ndimage.label(run > usual + rise / 2)[0]
    frames = np.flatnonzero(labels == labels[peak])
    middle = int(np.average(frames, weights=relative[frames]).round())
    return middle if SHORTEST_PART < middle / len(totals) < 1 - SHORTEST_PART else None


def _still_overlap(sides: tuple[Scan, Scan], move: HostArray, probe: HostArray) -> bool:
    before, after = sides[0].positions, sides[1].positions
    n_pairs, n_pairs_kept = (
        KDTree(before).count_neighbors(KDTree(x), radius_of(probe)) for x in (after, after + move)
    )
    return bool(n_pairs_kept >= OVERLAP_KEPT * n_pairs)


def _across(job: Job, frame: int, probe: HostArray) -> Change | None:
    """Compare the images that the frames from each side of a rift give by themselves."""
    scan = job.scan
    sides = scan[:frame], scan[frame:]
    parts = (side[access.middle_frames(side, RIFT_FRAMES, scan.positions[frame])] for side in sides)
    match = best_match(*(picture_of(job, part, probe) for part in parts))
    # Any two samples fit together once they are moved apart, and small areas match by chance.
    is_too_far = np.abs(match.move).max() > min(probe.shape[1:]) / 2
    if match.correlation < ALIKE or is_too_far or not _still_overlap(sides, match.move, probe):
        return Change(frame, None)
    return Change(frame, match.move) if np.linalg.norm(match.move) > LEAST_SLIP else None


def _find(job: Job, fit: WholeFit, misfits: HostArray) -> Change | None:
    state, is_lit = fit.state, lit_frames(job.statistics.totals)
    if is_lit.sum() < LEAST_FRAMES or access.parts(job.loaded).any():
        return None
    # In much noise, a frame's misfit says more of what it sees than of how well it fits.
    frame = None if exposure_of(job.scan).is_noisy else _rift(job, misfits)
    at_rift = None if frame is None else _across(job, frame, to_host(state.probe))
    if at_rift is not None and at_rift.slip is not None:
        return at_rift
    step = _step_in_positions(state.given_positions[is_lit], state.positions[is_lit])
    if step is None:
        return at_rift
    frame = int(np.flatnonzero(is_lit)[step.frame])
    return step._replace(frame=frame, has_rift=at_rift is not None)


def _changes_at(number: int, verb: str) -> Finding:
    advice = f"Reconstruct the two parts apart, with --frames :{number} and --frames {number}:."
    finding = doubt("sample_changes", f"The sample {verb} at about frame {number}.", advice)
    return replace(finding, figures={"frame": number})


def look_for_change(fit: WholeFit) -> WholeFit:
    """Note a slip for `put_back`, or doubt an image of a sample that has changed."""
    job, record, misfits = fit.job, fit.job.record, fit.outcome.misfits
    change = job.once(lambda alone: _find(alone, fit, misfits))
    if change is None:
        return fit
    number = int(job.cleaned.frame_numbers[change.frame])
    if change.has_rift:
        job = job.noting(_changes_at(number, "changes" if change.slip is None else "slips"))
    may_move = not job.skips("geometry")
    if change.slip is not None and may_move and len(record.slips) < MOST_MENDS:
        rows, columns = (change.slip @ np.linalg.inv(record.linear)).tolist()
        slip = Slip(int(record.kept[change.frame]), rows, columns, change.has_rift)
        job = job.noting(slips=(*record.slips, slip), has_slip_to_mend=True)
    return fit.with_job(job)


def _about_slips(job: Job, moves: HostArray) -> Finding:
    number = int(job.loaded.frame_numbers[job.record.slips[0].frame])
    size = float(np.linalg.norm(moves, axis=1).max())
    sentence = f"Put back a sample that slipped by {size:.1f} pixels at about frame {number}."
    return correction("slip", sentence, frame=number, pixels=moves[-1].tolist())


def put_back(job: Job) -> Job:
    """The job at its very beginning, but with its slips mended. They have misled its start."""
    old, rows = job.record, np.arange(len(job.loaded))
    moves = np.sum([np.outer(rows >= x.frame, (x.rows, x.columns)) for x in old.slips], axis=0)
    record = replace(old.afresh(), moves=moves, slips=old.slips)
    # A resumed job has the user's first options only in its stored fit.
    users = {name: value for name, value in job.inherited.items() if name in old.fixed}
    options = replace(job.options, descan=job.options.descan or old.descan is not None)
    record = record.noting(_about_slips(job, moves))
    return job.changed(record=record, inherited=users, options=options)


def better_of(slipped: WholeFit, mended: WholeFit) -> WholeFit:
    """The mended fit, if it explains the frames better. The other keeps any objection."""

    def misfit(fit: WholeFit) -> float:
        return float(fit.outcome.misfits.sum() / fit.job.statistics.totals.sum())

    excess = misfit(slipped) - signal_and_noise(slipped.job.scan, any_gain=True)[1]
    has_rift = slipped.job.record.slips[-1].has_rift
    was_stopped = not mended.has_ended
    needed = limits.CLEAR_GAIN.of_excess * max(excess, 0) if has_rift else 0
    if was_stopped or misfit(slipped) - misfit(mended) > needed:
        return mended
    slips = slipped.job.record.slips[:-1]
    return slipped.with_job(slipped.job.noting(slips=slips, has_slip_to_mend=False))
