"""A flux that jumps between parts of a scan, as at a refill or from one joined scan to the next.

A gain for each frame finds flicker at once, but takes a lasting jump for the sample's absorption.
The beam blurs what the sample does to the counts, and a jump is sharp from one frame to the next.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...arrays import HostArray
from ...estimators import MAGPIE
from ...estimators.trials import ANY_GAIN, SIGNIFICANT, Candidate, Trial, Trials
from ...report import correction
from ...scan import access
from ...scan.statistics import lit_frames
from ...solvers.beam import first_gains, monitored_gains, nearby
from ..job import Job

LEAST_JUMP = 0.025  # of the counts' logarithm; the gains find a smaller one by themselves
MOST_JUMPS = 16  # with more, the flux flickers
EPOCHS = 12  # of the fits with and without a jump


class StepFit(NamedTuple):
    sizes: HostArray  # of the jumps
    weights: HostArray  # of each frame in each size
    rest: HostArray  # the roughness that they leave


def _roughness(positions: HostArray) -> sparse.csr_array:
    """The map from a value for each frame to what a plane through its neighbours leaves of it."""
    count = len(positions)
    near = nearby(np.arange(count), positions, np.ones(count, bool))
    terms = np.dstack([np.ones(near.shape), positions[near] - positions[:, None]])
    weights = np.linalg.pinv(terms, 1e-3)[:, 0]
    starts = near.shape[1] * np.arange(count + 1)
    planes = sparse.csr_array((weights.ravel(), near.ravel(), starts), (count, count))
    return sparse.eye_array(count) - planes


def _sums_from_each_on(values: HostArray) -> HostArray:
    return np.cumsum(values[::-1])[::-1]


def _fit_steps(roughness: sparse.csr_array, logs: HostArray, frames: list[int]) -> StepFit:
    """The jumps at these frames that leave the counts' logarithm smoothest in space."""
    is_after = np.arange(len(logs))[:, None] >= np.array(frames, int)
    steps, observed = roughness @ is_after.astype(float), roughness @ logs
    weights = np.linalg.pinv(steps, 1e-3)
    sizes = weights @ observed
    return StepFit(sizes, weights, observed - steps @ sizes)


def jumps(logs: HostArray, positions: HostArray, known: list[int]) -> dict[int, float]:
    """The frames at which the counts' logarithm jumps, and by how much. `known` ones may."""
    roughness, found, count = _roughness(positions), list(known), len(logs)
    products = (roughness.T @ roughness).tocoo()
    norms = 1 + _sums_from_each_on(np.bincount(np.minimum(*products.coords), products.data, count))
    # A jump is the best of as many tries as there are frames.
    least_score = np.sqrt(SIGNIFICANT**2 + 2 * np.log(count))
    while len(found) < len(known) + MOST_JUMPS:
        gradients = _sums_from_each_on(roughness.T @ _fit_steps(roughness, logs, found).rest)
        best = int(np.argmax(gradients**2 / norms))
        sizes, weights, rest = _fit_steps(roughness, logs, [*found, best])
        scatter = np.sqrt(weights[-1] ** 2 @ np.maximum(rest**2, np.mean(rest**2)))
        # An edge of the sample that runs along the rows leaves lesser jumps in the rows around.
        is_around = abs(np.arange(count) - best) < 3 * count**0.5
        lesser = (_sums_from_each_on(roughness.T @ rest) / norms)[is_around]
        error = max(scatter, np.sqrt(np.mean(lesser**2)))
        if best in found or abs(sizes[-1]) <= max(least_score * error, LEAST_JUMP):
            break
        found.append(best)
    return dict(zip(found, _fit_steps(roughness, logs, found).sizes.tolist(), strict=True))


def _is_in_the_beam(job: Job, flux: HostArray, frame: int, size: float) -> bool:
    """Whether a trial confirms a jump, on frames from both sides that light the same sample."""
    assert job.record.probe is not None
    scan, totals = job.scan, job.statistics.totals
    later = scan.positions[frame:]
    gaps = KDTree(scan.positions[:frame]).query(later)[0]
    touching = later[gaps <= 2 * gaps.min() + 1]
    model = MAGPIE(**job.parameters).set_params(refine_gains=False, refine_positions=False)
    trials = Trials(scan, model, middle=touching[len(touching) // 2])
    first = trials.begin(Candidate(job.record.probe, "stored"))

    def under(flux: HostArray) -> Trial:
        gains = (flux * first_gains(totals / flux, scan.positions, None))[trials.frames]
        return first.varied(replace(first.state, gains=gains / np.median(gains)))

    jumping = flux * np.exp(size * (np.arange(len(flux)) >= frame))
    holder, challenger = trials.run_all([under(flux), under(jumping)], EPOCHS)
    return trials.compare(holder, challenger, ANY_GAIN).wins


def find_jumps(job: Job) -> Job:
    """Record a flux with the jumps that the frames show, for the gains to start from."""
    if not (job.may_choose("refine_gains") or job.parameters["refine_gains"]):
        return job
    scan, totals = job.scan, job.statistics.totals
    flux = np.ones(len(scan)) if scan.flux is None else monitored_gains(scan.flux)
    lit = np.flatnonzero(lit_frames(totals) & (True if scan.flux is None else scan.flux > 0))
    joints = (np.flatnonzero(np.diff(access.parts(scan)[lit])) + 1).tolist()
    suspected = jumps(np.log(totals[lit] / flux[lit]), scan.positions[lit], joints)
    found = {
        int(lit[k]): size
        for k, size in sorted(suspected.items())
        if abs(size) > LEAST_JUMP and (k in joints or _is_in_the_beam(job, flux, lit[k], size))
    }
    if not found:
        return job
    for frame, size in found.items():
        flux[frame:] *= np.exp(size)
    gains = np.ones(len(job.loaded))
    gains[job.record.kept] = flux
    frames = scan.frame_numbers[list(found)].tolist()
    factors = np.exp(list(found.values())).tolist()
    listed = ", ".join(f"{x:.2f} at frame {k}" for k, x in zip(frames, factors, strict=True))
    sentence = f"Allowed for a flux that jumps by a factor of {listed}."
    finding = correction("flux_jumps", sentence, frames=frames, factors=factors)
    return job.noting(finding, flux=gains)
