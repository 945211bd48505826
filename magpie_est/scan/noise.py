"""The detector's noise, ``variance = gain * mean + floor``, and how it is read off the frames.

A beam that is narrower than its window makes frames that are smooth from pixel to pixel, so what
alternates between neighbours is noise. Signal can only add to that, so the noise is the lower
envelope of its variance against the brightness.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from ..arrays import HostArray
from . import access
from .sample import Sample, centred, take_sample
from .scan import Scan
from .statistics import typical_counts

Loss = Callable[[HostArray, HostArray], HostArray]  # of the counts and the model, pixel by pixel

ALTERNATING = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / np.sqrt(12870)
ENVELOPE = 0.2  # the quantile of the variances that is taken for noise
LEAST_PIXELS = 12  # at one brightness, for its variance to count
COUNTER = 0.7, 20.0  # times the values' step: a gain in this range is taken for the step itself
SPECKLE = 1.5  # the power of the mean that the variance follows: 1 for noise, and 2 for signal
SPREAD = 1.25  # times the gain; a smaller excess in dim pixels may be signal
GAUSSIAN = 40  # photons, above which Poisson's law is Gauss's


def amplitude_loss(counts: HostArray, model: HostArray) -> HostArray:
    return (np.sqrt(np.maximum(counts, 0)) - np.sqrt(model)) ** 2


def _bell(count: int) -> tuple[HostArray, HostArray]:
    """Points of a normal distribution, and their chances."""
    z = 8 * (np.arange(count) - count // 2) / count
    return z, np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()


class Noise(NamedTuple):
    """All in the frames' own unit."""

    gain: float  # what one photon or electron counts
    floor: float = 0.0  # the variance of a pixel that gets none
    step: float = 0.0  # between the values that the frames can hold

    @property
    def resolution(self) -> float:
        """The least light that one reading tells from none."""
        return max(self.gain, self.floor**0.5, self.step)

    def shared_by(self, count: int) -> "Noise":
        """That of each of so many pixels among which one reading is divided."""
        return Noise(self.gain / count, self.floor / count**2, self.step / count)

    def variance(self, mean: HostArray) -> HostArray:
        return self.gain * mean + self.floor

    def _stored(self, readings: HostArray) -> HostArray:
        return self.step * np.rint(readings / self.step) if self.step else readings

    def deviance(self, counts: HostArray, model: HostArray) -> HostArray:
        """The likelihood's loss, which is `amplitude_loss` at high counts but has no bias.

        The pedestal stands for the floor, and bounds the cost of a count where the model is dark.
        """
        pedestal = self.resolution + self.floor / (self.resolution or 1) + 1e-30
        x, m = np.maximum(counts + pedestal, 1e-30, dtype=float), model.astype(float) + pedestal
        return 0.5 * (x * np.log(x / m) - x + m)

    def expected(self, loss: Loss, model: HostArray) -> HostArray:
        """The mean loss that noise alone gives to each pixel of an exact model."""
        if not self.resolution:
            return np.zeros_like(model)
        return np.interp(model, *self._expected_table(loss))

    @lru_cache(16)  # noqa: B019
    def _expected_table(self, loss: Loss) -> tuple[HostArray, HostArray]:
        """Some mean counts, and the mean loss at each."""
        (z, bell), k = _bell(257), np.arange(3 * GAUSSIAN)[:, None]
        means = self.resolution * np.r_[0, np.geomspace(1e-3, 1e4, 100)]
        spread = np.sqrt(self.variance(means))
        table = bell @ loss(self._stored(means + z[:, None] * spread), means)
        if (few := means < GAUSSIAN * self.gain).any():
            photons, (z, bell) = means[few] / self.gain, _bell(33 if self.floor else 1)
            chances = np.exp(special.xlogy(k, photons) - photons - special.gammaln(k + 1))
            readings = self._stored(self.gain * k + z[:, None, None] * self.floor**0.5)
            table[few] = bell @ np.sum(chances * loss(readings, means[few]), axis=1)
        return means, table


def _step(counts: HostArray) -> float:
    """The gap between values that lie on a ladder, or else about 0."""
    levels = np.unique(counts[:: len(counts) // 4 + 1])
    gaps = np.diff(levels[levels >= 0][:64])
    return float(np.median(gaps)) if len(gaps) else 0.0


def _lower_envelope(means: HostArray, variances: HostArray, least: float) -> tuple[float, float]:
    """The gain and the floor of the line that few groups of equally bright pixels fall below.

    A group counts if its variances add up to more than `least`.
    """
    if len(means) < LEAST_PIXELS or means.max() <= 0:
        return 0.0, 0.0
    darkest = max(-means.min(), 1e-9 * means.max())  # below this, a mean is itself noise
    _, group = np.unique(np.log2(np.maximum(means / darkest, 1)).astype(int), return_inverse=True)
    sizes, m, v = (np.bincount(group, x).astype(float) for x in (None, means, variances))
    if not (used := (sizes >= LEAST_PIXELS) & (v > least)).any():
        return 0.0, 0.0
    m, v = np.maximum(m / sizes, darkest / 4)[used], (v / sizes)[used]
    if len(m) > 2 and np.polyfit(np.log(m[:4]), np.log(v[:4]), 1)[0] > SPECKLE:
        return 0.0, 0.0  # even the dimmest pixels show only signal
    weights = np.sqrt(sizes[used]) / np.sqrt(sizes[used]).sum()
    crossovers = np.r_[0, np.geomspace(m.min() / 4, m.max(), 120)]  # the floor over the gain
    seen = np.log(v / (m + crossovers[:, None]))
    order = np.argsort(seen, axis=1)
    rank = np.argmax(np.cumsum(weights[order], axis=1) >= ENVELOPE, axis=1)
    gains = np.sort(seen, axis=1)[np.arange(len(seen)), rank]
    # Signal leaks in without bound. A floor must explain more than a twentieth of one group.
    above = seen - gains[:, None]
    costs = np.where(above > 0, ENVELOPE * np.minimum(above, 1), -above) @ weights
    best = np.argmin(costs + 0.05 * weights.mean() * (crossovers > 0))
    return float(np.exp(gains[best])), float(np.exp(gains[best]) * crossovers[best])


def estimate_noise(sample: Sample) -> Noise:
    """From frames with the beam in the middle."""
    _, counts, valid = sample
    step, totals = _step(counts), np.abs(counts).sum(axis=(1, 2))
    typical = typical_counts(totals)
    ordinary = np.abs(totals - typical) <= 0.5 * typical
    if ordinary.sum() < 4:
        return Noise(step, 0.0, step)
    counts, valid = counts[ordinary], valid[ordinary]
    seen = valid.sum(axis=0)
    mean = counts.sum(axis=0, dtype=float) / np.maximum(seen, 1)
    changes = np.where(valid, counts - mean, 0).astype(np.float32)
    usable = (2 * seen > len(counts)) & ((mean == 0) | changes.any(axis=0))

    def filtered(x: HostArray, taps: HostArray) -> HostArray:
        return ndimage.correlate1d(ndimage.correlate1d(x, taps, -2), taps, -1)

    def variance(x: HostArray) -> HostArray:
        return np.sum(x * x, axis=0, dtype=float) / np.maximum(seen - 1, 1)

    inside = ndimage.minimum_filter(usable, len(ALTERNATING), mode="constant")
    with np.errstate(over="ignore"):
        means, variances = filtered(mean, ALTERNATING**2), variance(filtered(changes, ALTERNATING))
    if np.isinf(variances[inside]).sum() > ENVELOPE * inside.sum():
        raise ValueError(
            f"The frames reach {counts.max():.3g}, and their squares overflow single precision. "
            "Divide them by a constant, best so that they count photons or electrons."
        )
    gain, floor = _lower_envelope(means[inside], variances[inside], 0)
    # Pixels that have not had one photon among them hold only crumbs of their neighbours'.
    if (again := _lower_envelope(means[inside], variances[inside], gain**2 / len(counts)))[0]:
        gain, floor = again
    if not gain or (COUNTER[0] * step < gain < COUNTER[1] * step and floor < 0.25 * step**2):
        gain, floor = step, 0.0
    # A detector that spreads each photon has less noise in what alternates than in one pixel.
    # That shows where photons are rare, and the signal is a small term in the mean squared.
    rare = usable & (mean < gain)
    if gain >= step and len(np.unique(mean[rare])) >= LEAST_PIXELS:
        m, v = mean[rare] / gain, variance(changes)[rare] / gain**2
        terms, cov = np.polyfit(m, v, 2, w=1 / (abs(m) + 0.05 + floor / gain**2), cov=True)
        if terms[1] - 3 * cov[1, 1] ** 0.5 > SPREAD:
            gain *= float(terms[1])
    return Noise(gain, floor, step)


def noise_of(scan: Scan) -> Noise:
    """As it was stated or found for this scan, or else estimated now."""
    known = access.known_noise(scan)
    return Noise(*known) if known else estimate_noise(centred(scan, take_sample(scan)))


def featureless_model(sample: Sample) -> HostArray:
    """The mean frame, scaled to each frame's counts."""
    model = (sample.mean_frame * sample.valid).astype(np.float32)
    totals, expected = (np.sum(x, axis=(1, 2), keepdims=True) for x in (sample.counts, model))
    return model * (np.maximum(totals, 0) / np.maximum(expected, 1e-30))


def unbiased(model: HostArray, sample: Sample) -> HostArray:
    """A model with the mean frame's counts, for `Noise.expected`. A fit of amplitudes has fewer."""
    own = np.sum(model * sample.valid, axis=0) / np.maximum(sample.valid.sum(axis=0), 1)
    return model * (sample.mean_frame / (own + 1e-30)).astype(model.dtype)


def signal_and_noise(scan: Scan, *, any_gain: bool = False) -> tuple[float, float]:
    """The misfit of the mean frame as a model of all, and the part of it that noise explains.

    With `any_gain`, the mean frame is scaled to each frame's counts.
    """
    known, key = access.kept(scan), ("signal and noise", any_gain, access.known_noise(scan))
    if key not in known:
        known[key] = _signal_and_noise(scan, any_gain)
    return known[key]


def _signal_and_noise(scan: Scan, any_gain: bool) -> tuple[float, float]:
    sample = take_sample(scan)
    mean, total = sample.mean_frame, float(np.maximum(sample.counts, 0).sum(dtype=float)) or 1.0
    model = featureless_model(sample) if any_gain else (mean * sample.valid).astype(np.float32)
    misfit = amplitude_loss(sample.counts, model).sum(dtype=float)
    noise = np.vdot(sample.valid.sum(axis=0), noise_of(scan).expected(amplitude_loss, mean))
    return float(misfit) / total, float(min(noise, misfit)) / total
