"""Trial fits on the middle of a scan, whose cost does not grow with the scan."""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..engines import Outcome, SweepRule, Workload, make_engine
from ..estimators import MAGPIE
from ..estimators.fitted import state_of
from ..estimators.trials import fit_quietly, split_frames
from ..scan import Scan, access
from ..scan.noise import signal_and_noise, take_sample
from ..solvers.beam import local_median
from ..solvers.schedule import dose
from ..state import State

PATCH_PIXELS = 2**20
PATCH_FRAMES = 80, 200  # the least and the most
WIDE_PATCH = 2**25, 2048  # the most pixels and frames
FIT_EPOCHS, RANK_EPOCHS = 12, 8
NOISY = 0.55  # shot noise's share of the mean frame's misfit, above which misfits say little
# What the user asked of the model, which a trial must respect.
PHYSICS = (
    *("refine_probe", "n_probe_modes", "n_probe_variations", "n_slices", "slice_spacing"),
    *("refine_gains", "refine_background"),
)
TRIAL: dict[str, Any] = {"tol": 0, "init": "auto", "random_state": 0}
TRIAL |= {"coarse_correction": "gated", "refine_probe": True, "momentum": 0.7}


def patch_frames(scan: Scan, pixels: int = PATCH_PIXELS, most: int = PATCH_FRAMES[1]) -> HostArray:
    count = int(np.clip(pixels // math.prod(scan.frame_shape), PATCH_FRAMES[0], most))
    return access.middle_frames(scan, count)


def middle_patch(scan: Scan, *size: int) -> Scan:
    return access.on_host(access.patch(scan, patch_frames(scan, *size)))


def mapped(scan: Scan, linear: HostArray, about: HostArray | None = None) -> Scan:
    """The scan with its positions multiplied by `linear`, `about` their mean unless told."""
    if np.array_equal(linear, np.eye(2)):
        return scan
    about = scan.positions.mean(axis=0) if about is None else about
    return scan.with_positions((scan.positions - about) @ linear + about)


def evaluate(scan: Scan, state: State, rule: SweepRule | None = None) -> Outcome:
    return make_engine("auto", Workload(scan), state).evaluate(state, rule)


class Survey:
    """The middle of a scan, and how much of its signal a model leaves unexplained."""

    def __init__(self, scan: Scan, settings: Mapping[str, Any]) -> None:
        self.scan, self.patch = scan, middle_patch(scan)
        self.settings = {name: settings[name] for name in PHYSICS if name in settings}
        self.featureless, self.noise = signal_and_noise(take_sample(self.patch), any_gain=True)
        self.may_refine_positions = bool(settings.get("refine_positions", True))
        self._n_jobs = settings.get("n_jobs")

    @property
    def refines_probe(self) -> bool:
        return bool(self.settings.get("refine_probe", True))

    def unexplained(self, misfit: float) -> float:
        """0 for a model that leaves only shot noise, and 1 for the mean frame."""
        return (misfit - self.noise) / max(self.featureless - self.noise, 0.05 * self.noise, 1e-12)

    def _fitted(self, scan: Scan, **parameters: Any) -> Any:
        # A sparse scan needs bolder steps to get anywhere in a few epochs.
        alpha: dict[str, Any] = {
            "alpha": float(np.clip(dose(scan.probe, scan.positions) / 3, 0.01, 1.0))
        }
        model = MAGPIE(n_jobs=self._n_jobs, **(TRIAL | alpha | parameters))
        return model if fit_quietly(model, scan) else None

    def fit(self, linear: HostArray, probe: HostArray, **changes: Any) -> Any:
        """A model with gains and a background, unless they are forbidden; None if it diverges."""
        parameters = {"refine_gains": True, "refine_background": True, "max_iter": FIT_EPOCHS}
        parameters |= self.settings | changes
        return self._fitted(mapped(self.patch, linear).with_probe(probe), **parameters)

    def at(self, positions: HostArray) -> "Survey":
        """The same survey, with its patch at other positions."""
        survey = copy.copy(self)
        survey.patch = self.patch.with_positions(positions)
        return survey

    def widened(self) -> "Survey":
        """The same survey on many more frames, for what shot noise hides in few."""
        survey = copy.copy(self)
        survey.patch = middle_patch(self.scan, *WIDE_PATCH)
        return survey

    def position_terms(self, model: Any) -> tuple[HostArray, HostArray]:
        """The pull on each of a trial's positions, and the curvature."""
        found = evaluate(self.patch, state_of(model), SweepRule(refine_positions=True))
        return found.position_pull, found.position_curvature

    def score(self, model: Any) -> float:
        return math.inf if model is None else self.unexplained(model.history_["misfit"][-1])

    def rank(self, linear: HostArray, probe: HostArray) -> float:
        """What a quick fit leaves unexplained in frames that it has not seen."""
        seen, unseen = split_frames(mapped(self.patch, linear).with_probe(probe))
        free = {"refine_gains": True, "refine_background": True, "refine_probe": self.refines_probe}
        if (model := self._fitted(seen, max_iter=RANK_EPOCHS, **free)) is None:
            return math.inf
        state = state_of(model).copy()
        state.positions, state.gains = unseen.positions, np.ones(len(unseen))
        found = evaluate(unseen, state)
        # Each unseen frame may have any gain.
        misfit = found.misfits - found.gain_pull**2 / np.maximum(found.gain_curvature, 1e-300)
        score = self.unexplained(misfit.sum() / access.statistics(unseen).totals.sum())
        return score if math.isfinite(score) else math.inf

    @cached_property
    def pitch(self) -> HostArray:
        """The sides of a pixel, in units of the square pixel of the same area."""
        sides = np.array((self.scan.geometry and self.scan.geometry.pixel_size) or (1.0, 1.0))
        return sides / np.sqrt(sides.prod())

    def in_pixels(self, turn: HostArray) -> HostArray:
        """A map of lengths, as a map of positions."""
        return self.pitch[:, None] * turn / self.pitch

    def direct_data(self, *, wide: bool = False) -> tuple[HostArray, HostArray, HostArray]:
        """Centred frames, positions in square pixels, and the pitch, for the direct methods."""
        patch = self.widened().patch if wide else self.patch
        frames = np.maximum(patch.frames, 0, dtype=np.float32)
        if patch.valid is not None:
            frames = np.where(patch.valid, frames, 0)
        totals = frames.sum(axis=(1, 2))
        lit = totals > 0.3 * local_median(totals, patch.positions, totals > 0)
        frames = frames[lit] if patch.dc == "center" else np.fft.fftshift(frames[lit], (1, 2))
        return frames, patch.positions[lit] * self.pitch, self.pitch
