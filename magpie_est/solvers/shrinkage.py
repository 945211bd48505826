"""Noisy estimates, one for each frame, shrunk towards what they have in common (empirical Bayes).

The true values are taken for a slow drift in time, plus a scatter that is independent from frame
to frame. The pace of the drift and the size of the scatter are those that make the estimates
likeliest. Where the estimates hold nothing but their noise, both vanish.
"""

import numpy as np

from ..arrays import HostArray

DRIFT_REACHES = 1 / 8, 1 / 32, 1 / 128  # shares of the scan, over which a drift is averaged
LEAST_REACH = 2  # frames to either side
DRIFT_PRICE = 4.0  # of twice the log-likelihood; chance gains as much once in twenty times
N_VARIANCES = 16  # that are tried for the scatter


def _likeliest_scatter(residuals: HostArray, precisions: HostArray) -> tuple[float, float]:
    """The variance of the true values about their drift, and minus twice its log-likelihood."""
    smallest = 0.1 / (precisions.max() + 1e-30)
    largest = max(2 * float(np.mean(residuals**2)), smallest)
    variances = np.r_[0, smallest * (largest / smallest) ** np.linspace(0, 1, N_VARIANCES)]
    inflation = 1 + np.outer(variances, precisions)
    costs = np.sum(precisions * residuals**2 / inflation + np.log(inflation), axis=1)
    best = costs.argmin()
    return float(variances[best]), float(costs[best])


def _sum_of_neighbours(values: HostArray, reach: int) -> HostArray:
    """For each frame, the sum over the `reach` frames before and after it, without its own."""
    running = np.cumsum(np.concatenate([np.zeros(reach + 1), values, np.zeros(reach)]))
    return running[2 * reach + 1 :] - running[: len(values)] - values


def shrunk(estimates: HostArray, precisions: HostArray) -> HostArray:
    """The expected true values. `precisions` are the inverse variances of the estimates' noise."""
    drift = np.zeros(len(estimates))
    variance, least_cost = _likeliest_scatter(estimates, precisions)
    least_cost -= DRIFT_PRICE
    weights = precisions / (1 + variance * precisions)
    for share in DRIFT_REACHES:
        reach = int(share * len(estimates))
        if reach < LEAST_REACH:
            break
        total_weight = _sum_of_neighbours(weights, reach) + 1e-6 * weights.max() + 1e-300
        other_drift = _sum_of_neighbours(weights * estimates, reach) / total_weight
        other_variance, cost = _likeliest_scatter(estimates - other_drift, precisions)
        if cost < least_cost:
            drift, variance, least_cost = other_drift, other_variance, cost
    believed = variance * precisions / (1 + variance * precisions)
    return drift + believed * (estimates - drift)
