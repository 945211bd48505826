"""What the frames show of their signal and their noise, before any fit."""

from typing import NamedTuple

import numpy as np

from ..estimators.trials import NOISY
from ..scan import Scan, access
from ..scan.noise import noise_of, signal_and_noise

LEAST_SIGNAL = 0.1  # of the noise, which can hide so much of it
LOW_COUNTS = 0.2  # of the mean frame's misfit; with more noise, the loss and a constraint matter
DARKEST = 0.1  # the quantile of the mean frame that shows a background
FAINT_BACKGROUND = 0.05  # of the signal; a fainter background could be the sample's own scatter


class Exposure(NamedTuple):
    signal: float  # the relative misfit of the mean frame, above the noise
    noise_share: float  # of that whole misfit
    is_rounded: bool  # to several photons a level, so that the dark field reads 0
    shows_background: bool

    @property
    def is_noise_limited(self) -> bool:
        return self.noise_share > LOW_COUNTS

    @property
    def has_low_counts(self) -> bool:
        return self.is_noise_limited or self.is_rounded

    @property
    def is_noisy(self) -> bool:
        return self.noise_share > NOISY


def exposure_of(scan: Scan) -> Exposure:
    featureless, noise = signal_and_noise(scan, any_gain=True)
    signal = max(featureless - noise, LEAST_SIGNAL * noise)
    detector, statistics = noise_of(scan), access.statistics(scan)
    mean_counts = statistics.mean_frame[statistics.n_valid > 0]
    # Cropped frames have no dark pixels to rule a background out, so the whole ones must show it.
    darkest = np.quantile(mean_counts, DARKEST)
    return Exposure(
        signal=signal,
        noise_share=noise / (featureless or 1),
        is_rounded=detector.gain < detector.step,
        shows_background=bool(darkest > FAINT_BACKGROUND * signal * mean_counts.mean()),
    )
