"""What a finished fit leaves unexplained, and where that lies: by pixel, by frame and by path."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...arrays import HostArray
from ...engines import DEFAULT_MEMORY_BUDGET
from ...engines.portable import model_frames
from ...estimators.trials import NOISE_ERROR
from ...scan import Scan, access
from ...scan.noise import amplitude_loss, featureless_model, noise_of, unbiased
from ...scan.sample import take_sample
from ...state import State
from .. import limits
from .patch import part_of

SAMPLE_PIXELS = 2**18  # in the frames whose residuals are looked at
POOR = 3.0  # times the median frame's misfit above the noise
# A detector that does not count may spread each photon, which hides noise from its estimate.
HIDDEN_NOISE = 0.8  # of the estimate, for a spread of about half a pixel
STRAIGHT = 0.5  # 1 for paths that are all parallel, and 0 for a spiral
NUDGE = 0.7  # pixels, by which frames are moved to see what a smear would do


class Residuals:
    """The model's frames beside the measured ones, for a sample of the scan."""

    def __init__(self, state: State, scan: Scan) -> None:
        self._scan, self._noise = scan, noise_of(scan)
        self._sample = take_sample(scan, SAMPLE_PIXELS)
        self._paths = np.gradient(state.given_positions, axis=0) if len(scan) > 1 else None
        self._state = part_of(state, scan, self._sample.indices)
        self._model = self._predicted(0.0)
        self._level = unbiased(self._model, self._sample)

    def _predicted(self, moves: HostArray | float) -> HostArray:
        state = replace(self._state, positions=self._state.positions + moves)
        frames = access.to_stored_layout(self._scan, model_frames(state, DEFAULT_MEMORY_BUDGET))
        return np.minimum(frames, self._scan.saturation or np.inf)

    def _per_count(self, losses: HostArray) -> float:
        total = float(np.maximum(self._sample.counts, 0).sum(dtype=float)) or 1.0
        return float(np.sum(losses, where=self._sample.valid, dtype=float)) / total

    @cached_property
    def _amplitudes(self) -> HostArray:
        """The measured amplitudes less the model's."""
        _, counts, valid = self._sample
        return (np.sqrt(np.maximum(counts, 0)) - np.sqrt(self._model)) * valid

    def _static_share(self) -> float:
        """The share of the misfit that is the same in every frame, beyond chance."""
        n_valid = np.maximum(self._sample.valid.sum(axis=0), 1)
        static = np.sum(self._amplitudes.sum(axis=0) ** 2 / n_valid)
        share = float(static / max(np.sum(self._amplitudes**2), 1e-30))
        return max(share - 1 / len(self._amplitudes), 0)

    def figures(self, misfits: HostArray, totals: HostArray) -> dict[str, float]:
        """The report's figures, given each frame's misfit and counts."""
        noise, counts = self._noise, self._sample.counts
        featureless = featureless_model(self._sample)
        least = self._per_count(noise.expected(noise.deviance, self._level))
        signal = self._per_count(noise.deviance(counts, featureless)) - least
        signal = max(signal, NOISE_ERROR * least, 1e-12)
        excess = max(self._per_count(noise.deviance(counts, self._model)) - least, 0)
        hidden_noise = 0.0 if noise.gain == noise.step else HIDDEN_NOISE * least
        misfit = float(misfits.sum() / totals.sum())
        shot_noise = min(self._per_count(noise.expected(amplitude_loss, self._level)), misfit)
        return {
            "misfit": misfit,
            "shot_noise": shot_noise,
            "detector_gain": noise.gain,
            "read_noise": noise.floor**0.5,
            "mean_frame_misfit": self._per_count(amplitude_loss(counts, featureless)),
            "unexplained": excess / signal,
            "surely_unexplained": max(excess - hidden_noise, 0) / signal,
            "static_share": self._static_share(),
            "poor_frames": _share_of_poor_frames(misfits, totals, shot_noise, signal),
        }

    def smear(self) -> tuple[float, float]:
        """How far each frame is smeared along its own path, beyond what the probe's modes hold.

        Returns the travel in pixels, and the share of the misfit that it explains.
        """
        if self._paths is None:
            return 0.0, 0.0
        paths = self._paths[self._sample.indices]
        along = NUDGE * paths / (np.linalg.norm(paths, axis=1, keepdims=True) + 1e-30)
        if abs(np.mean((along @ [1, 1j] / NUDGE) ** 2)) > STRAIGHT:  # which modes can follow
            return 0.0, 0.0
        across = along[:, ::-1] * [1, -1]
        with_path, with_normal = (self._predicted(x) + self._predicted(-x) for x in (along, across))
        # A blur of unit variance along the path adds this much more than one across it.
        change = (with_path - with_normal) / (2 * NUDGE**2)
        per_count = 0.5 / np.sqrt(self._model + self._noise.resolution + 1e-30)  # of an amplitude
        change = self._sample.valid * per_count * change
        overlap, power = (float(np.vdot(change, x)) for x in (self._amplitudes, change))
        if overlap <= 0:
            return 0.0, 0.0
        variance = 2 * overlap / power  # the other half of it is round, and a mode has taken that
        explained = overlap**2 / power / float(np.sum(self._amplitudes**2))
        return (12 * variance) ** 0.5, explained  # an even travel of t has a variance of t^2 / 12


def _share_of_poor_frames(
    misfits: HostArray, totals: HostArray, shot_noise: float, signal: float
) -> float:
    misfits, totals = misfits[totals > 0], totals[totals > 0]
    typical = np.median(totals)
    excesses = (misfits - shot_noise * typical) / np.maximum(totals, typical)
    is_poor = excesses > max(limits.SOUND * signal, POOR * np.median(excesses))
    return float(np.mean(is_poor & (misfits > 2 * np.median(misfits))))
