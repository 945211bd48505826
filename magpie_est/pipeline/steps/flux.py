"""A flux that jumps between parts of a scan, as at a refill or from one joined scan to the next.

A gain for each frame finds flicker at once, but takes a lasting jump for the sample's absorption.
The beam blurs what the sample does to the counts, and a jump is sharp from one frame to the next.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...arrays import HostArray
from ...record import Record
from ...report import correction
from ...scan import access
from ...solvers.beam import first_gains, nearby
from .. import limits
from ..job import Job
from ..trials import FREE, Candidate, Trial, Trials


def _roughness(positions: HostArray) -> sparse.csr_array:
    """The map from a value for each frame to what a plane through its neighbours leaves of it."""
    count = len(positions)
    near = nearby(np.arange(count), positions, np.ones(count, bool))
    terms = np.dstack([np.ones(near.shape), positions[near] - positions[:, None]])
    planes = np.linalg.pinv(terms, 1e-3)[:, 0]
    starts = near.shape[1] * np.arange(count + 1)
    return sparse.eye_array(count) - sparse.csr_array(
        (planes.ravel(), near.ravel(), starts), (count, count)
    )


def jumps(logs: HostArray, positions: HostArray, known: list[int]) -> dict[int, float]:
    """The frames at which the counts' logarithm jumps, and by how much. `known` ones may."""
    rough, frames, found = _roughness(positions), np.arange(len(logs)), list(known)

    def from_each_on(values: HostArray) -> HostArray:
        return np.cumsum(values[::-1])[::-1]

    def fitted(starts: list[int]) -> tuple[HostArray, HostArray, HostArray]:
        steps = rough @ (frames[:, None] >= np.array(starts, int)).astype(float)
        shares = np.linalg.pinv(steps, 1e-3)
        return (sizes := shares @ (rough @ logs)), shares, rough @ logs - steps @ sizes

    products = (rough.T @ rough).tocoo()
    norms = from_each_on(np.bincount(np.minimum(*products.coords), products.data, len(logs)))
    # A jump is the best of as many tries as there are frames.
    least = np.sqrt(limits.SIGNIFICANT**2 + 2 * np.log(len(logs)))
    while len(found) < len(known) + limits.MIN_FRAMES:
        pulls = from_each_on(rough.T @ fitted(found)[2])
        sizes, shares, rest = fitted([*found, best := int(np.argmax(pulls**2 / (norms + 1)))])
        scatter = np.sqrt(shares[-1] ** 2 @ np.maximum(rest**2, np.mean(rest**2)))
        # An edge of the sample that runs along the rows leaves lesser jumps in the rows around.
        lesser = (from_each_on(rough.T @ rest) / (norms + 1))[
            abs(frames - best) < 3 * len(logs) ** 0.5
        ]
        error = max(scatter, np.sqrt(np.mean(lesser**2)))
        if best in found or abs(sizes[-1]) <= max(least * error, limits.DEAR):
            break
        found.append(best)
    return dict(zip(found, fitted(found)[0].tolist(), strict=True))


def _is_in_the_beam(job: Job, flux: HostArray, frame: int, size: float) -> bool:
    """Frames from before and after it light the same sample, which cannot explain both."""
    scan, totals, is_after = job.scan, job.statistics.totals, np.arange(len(flux)) >= frame
    gaps = KDTree(scan.positions[:frame]).query(after := scan.positions[frame:])[0]
    touching = after[gaps <= 2 * gaps.min() + 1]
    parameters = job.parameters | {"refine_gains": False, "refine_positions": False}
    trials = Trials(scan, parameters, touching[len(touching) // 2])
    candidate = Candidate(job.trials.probe_of(job.trial), "stored")

    def under(flux: HostArray) -> Trial:
        flux = np.maximum(flux, 1e-9)
        if job.parameters.get("refine_gains"):
            flux = flux * first_gains(totals / flux, scan.positions, None)
        return trials.start(candidate, 3, flux)

    steady, jumping = trials.each(under, (flux, flux * np.exp(size * is_after)))
    return trials.compare(steady, jumping, FREE).wins


def find_jumps(job: Job) -> Record:
    scan, totals = job.scan, job.statistics.totals
    if not (job.may_choose("refine_gains") or job.parameters["refine_gains"]):
        return job.record
    flux = (
        np.ones(len(scan)) if scan.flux is None else scan.flux / np.median(scan.flux[scan.flux > 0])
    )
    rows = np.flatnonzero((totals > 0) & (flux > 0))
    joints = (np.flatnonzero(np.diff(access.parts(scan)[rows])) + 1).tolist()
    found = jumps(np.log(totals[rows] / flux[rows]), scan.positions[rows], joints)
    found = {
        int(rows[k]): size
        for k, size in sorted(found.items())
        if abs(size) > limits.DEAR and (k in joints or _is_in_the_beam(job, flux, rows[k], size))
    }
    if not found:
        return job.record
    flux = flux * np.exp(sum(size * (np.arange(len(scan)) >= k) for k, size in found.items()))
    gains = np.ones(len(job.loaded))
    gains[job.record.kept] = flux * first_gains(
        totals / np.maximum(flux, 1e-9), scan.positions, None
    )
    frames, factors = (
        scan.frame_numbers[list(found)].tolist(),
        np.exp(list(found.values())).tolist(),
    )
    listed = ", ".join(f"{x:.2f} at frame {k}" for k, x in zip(frames, factors, strict=True))
    finding = correction(
        "flux_jumps",
        f"Allowed for a flux that jumps by a factor of {listed}.",
        frames=frames,
        factors=factors,
    )
    return job.record.noting(
        finding, flux=gains, settings={**job.record.settings, "refine_gains": True}
    )
