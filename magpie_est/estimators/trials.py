"""Choices made by short fits on the middle of a scan: alpha, and a first probe."""

import math
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array, HostArray, is_foreign, move
from ..probes import from_mean_frame
from ..scan import Scan
from ..scan.canvas import nearest_pixel
from ..solvers.state import State

TRIAL_FRAMES = 100
PROBE_TRIAL_FRAMES = 256
TRIAL_EPOCHS = 10
HELD_OUT_EVERY = 8  # frames
HELD_OUT_SHARE = 0.1  # of the pixels
ALPHAS = tuple(10 ** (k / 2) for k in range(-7, 2))  # 0.0003 to 3
FIRST_ALPHA = ALPHAS.index(0.1)
SPREADS = (
    0,
    0.04,
    -0.04,
    0.08,
    -0.08,
    0.13,
    -0.13,
    0.19,
    -0.19,
    0.26,
    -0.26,
)  # of the frame's size
PLAIN: dict[str, Any] = {
    "alpha": 1.0,
    "regularization": None,
    "momentum": 0.0,
    "n_probe_modes": None,
    "refine_positions": False,
    "random_state": 0,
}


def middle_frames(scan: Scan, count: int = TRIAL_FRAMES) -> HostArray:
    """The frames nearest the middle. Unlike a random choice, they keep their overlap."""
    distance = np.abs(scan.positions - np.median(scan.positions, axis=0)).max(axis=1)
    return np.sort(np.argsort(distance, kind="stable")[:count])


def split_frames(patch: Scan) -> tuple[Scan, Scan]:
    """Frames to fit and frames to score, on whole pixels, which is twice as fast.

    A model whose windows barely overlap fits its own frames well, but predicts no others.
    """
    patch = patch.with_positions(nearest_pixel(patch.positions))
    order = np.random.default_rng(0).permutation(len(patch))
    count = len(patch) // HELD_OUT_EVERY
    return patch[np.sort(order[count:])], patch[np.sort(order[:count])]


def short_fit(model: Any, scan: Scan, scored_on: Scan | None = None, **changes: Any) -> float:
    """The misfit after a few quiet epochs of a model like `model`; infinite if it diverges."""
    quiet = {"tol": 0, "verbose": 0, "callback": None, "warm_start": False, "init": None}
    trial = type(model)(**(model.get_params() | quiet | {"max_iter": TRIAL_EPOCHS} | changes))
    try:
        trial.fit(scan)
    except FloatingPointError:
        return math.inf
    return trial.history_["misfit"][-1] if scored_on is None else -trial.score(scored_on)


def choose_alpha(model: Any, scan: Scan, state: State) -> float:
    """The alpha whose short fit best predicts detector pixels that it has not seen.

    Pixels are held out, not frames: a missing frame leaves a hole that favours too small an alpha.
    """
    patch = scan._patch(middle_frames(scan)).with_probe(state.probe)
    held_out = np.random.default_rng(state.seed).random(patch.shape, np.float32) < HELD_OUT_SHARE
    seen, unseen = patch._masked(~held_out), patch._masked(held_out)
    if not (seen._statistics.totals.any() and unseen._statistics.totals.any()):
        raise ValueError("alpha='auto' finds too few counts to hold any out. Give alpha a number.")
    init = state.object[state.canvas.slices(patch._canvas)]

    @cache
    def loss(index: int) -> float:
        if not 0 <= index < len(ALPHAS):
            return math.inf
        settings = {"init": init, "random_state": state.seed, "momentum": 0.0}
        return short_fit(model, seen, unseen, alpha=ALPHAS[index], **settings)

    best = FIRST_ALPHA
    step = -1 if loss(best - 1) < loss(best) else 1
    while loss(best + step) < loss(best):
        best += step
    # Between grid points, take the vertex of the parabola through the log losses.
    below, at, above = (math.log(max(loss(best + i), 1e-300)) for i in (-1, 0, 1))
    curvature = below - 2 * at + above
    offset = 0.5 * (below - above) / curvature if 0 < curvature < math.inf else 0.0
    return float(f"{ALPHAS[best] * 10 ** (offset / 2):.2g}")


def guess_probe(model: Any, scan: Scan) -> Array:
    """The probe from the mean frame, at the defocus whose short fit best predicts other frames.

    The mean frame says nothing of the defocus, and a fit does not recover from a far-off one.
    """
    patch = scan._patch(middle_frames(scan, PROBE_TRIAL_FRAMES))
    searches = not scan._is_near_field and len(patch) >= HELD_OUT_EVERY
    spreads = [x * min(scan.frame_shape) for x in SPREADS] if searches else [0.0]
    guesses = [from_mean_frame(patch, spread=spread) for spread in spreads]
    if is_foreign(scan.frames):
        guesses = [move(guess, scan.frames) for guess in guesses]
    if not searches:
        return guesses[0]
    seen, unseen = split_frames(patch)
    return min(guesses, key=lambda guess: short_fit(model, seen.with_probe(guess), unseen, **PLAIN))
