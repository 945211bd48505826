"""Choices made by short fits on the middle of a scan: a first probe."""

import math
import warnings
from typing import Any

import numpy as np

from ..arrays import Array, is_foreign, move
from ..probes import from_mean_frame
from ..scan import Scan, access
from ..scan.canvas import nearest_pixel

PROBE_TRIAL_FRAMES = 256
TRIAL_EPOCHS = 10
HELD_OUT_EVERY = 8  # frames
SPREADS = (0, *(s * x for x in (0.04, 0.08, 0.13, 0.19, 0.26) for s in (1, -1)))  # of a frame
PLAIN: dict[str, Any] = {
    "alpha": 1.0,
    "regularization": None,
    "momentum": 0.0,
    "n_probe_modes": None,
    "refine_positions": False,
    "n_probe_variations": 0,
    "n_slices": 1,
    "random_state": 0,
}


def split_frames(patch: Scan) -> tuple[Scan, Scan]:
    """Frames to fit and frames to score, on whole pixels, which is twice as fast.

    A model whose windows barely overlap fits its own frames well, but predicts no others.
    """
    patch = patch.with_positions(nearest_pixel(patch.positions))
    order = np.random.default_rng(0).permutation(len(patch))
    count = len(patch) // HELD_OUT_EVERY
    return patch[np.sort(order[count:])], patch[np.sort(order[:count])]


def fit_quietly(model: Any, scan: Scan) -> bool:
    """Whether the fit ended with numbers. A trial is expected to fail, so it says nothing."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.fit(scan)
        except FloatingPointError:
            return False
    return True


def short_fit(model: Any, scan: Scan, scored_on: Scan | None = None, **changes: Any) -> float:
    """The misfit after a few quiet epochs of a model like `model`; infinite if it diverges."""
    quiet = {"tol": 0, "verbose": 0, "callback": None, "warm_start": False, "init": None}
    trial = type(model)(**(model.get_params() | quiet | {"max_iter": TRIAL_EPOCHS} | changes))
    if not fit_quietly(trial, scan):
        return math.inf
    return trial.history_["misfit"][-1] if scored_on is None else -trial.score(scored_on)


def guess_probe(model: Any, scan: Scan) -> Array:
    """The probe from the mean frame, at the defocus whose short fit best predicts other frames.

    The mean frame says nothing of the defocus, and a fit does not recover from a far-off one.
    """
    patch = access.patch(scan, access.middle_frames(scan, PROBE_TRIAL_FRAMES))
    searches = not access.is_near_field(scan) and len(patch) >= HELD_OUT_EVERY
    spreads = [x * min(scan.frame_shape) for x in SPREADS] if searches else [0.0]
    guesses = [from_mean_frame(patch, spread=spread) for spread in spreads]
    if is_foreign(scan.frames):
        guesses = [move(guess, scan.frames) for guess in guesses]
    if not searches:
        return guesses[0]
    seen, unseen = split_frames(patch)
    return min(guesses, key=lambda guess: short_fit(model, seen.with_probe(guess), unseen, **PLAIN))
