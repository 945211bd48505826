"""Where two parts of a scan show the same area, from an image that is fitted to each alone."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ..arrays import HostArray
from ..estimators import MAGPIE
from ..estimators.trials import Candidate, PatchSize, Trials
from ..physics.projection import intensity
from ..physics.windows import coverage
from ..scan import Scan
from .job import Job

EPOCHS = 10  # of each scan's own fit
BLURS = 2.0, 5.0  # pixels; the detail between them is matched
LEAST_OVERLAP = 0.05  # of the smaller image's lit area
ALIKE = 0.7  # the correlation of two images of the same area
AS_GOOD = 0.9  # of the best correlation, for another place where a crystal matches itself
PERFECT = 0.998  # a correlation that is any higher is that of a few pixels, by chance


class Picture(NamedTuple):
    detail: HostArray  # of the phase and the magnitude, and 0 where it is not well lit
    lit: HostArray
    origin: HostArray


class Match(NamedTuple):
    correlation: float
    move: HostArray


def picture_of(job: Job, part: Scan, probe: HostArray) -> Picture:
    """One scan's image. All are fitted with one fixed probe, or each would drift with its own."""
    whole = PatchSize(0, len(part) + 1, len(part) + 1, signal_kept=1.0)
    trials = Trials(part, MAGPIE(**job.parameters), whole)
    fixed = {"refine_probe": False, "refine_positions": False}
    fixed_modes = {"n_probe_modes": None, "n_probe_variations": 0}
    candidate = Candidate(probe, "stored", settings=fixed | fixed_modes, alpha=1.0)
    state = trials.run(trials.begin(candidate), EPOCHS).state
    spot = intensity(state.probe)
    corners = state.canvas.place(state.positions, spot.shape).corners
    light = coverage(state.canvas.shape, spot, corners)
    lit = light > np.average(light, weights=light) / 2
    fine, coarse = (ndimage.gaussian_filter(state.image, blur) for blur in BLURS)
    detail = np.log((fine + 1e-9) / (coarse + 1e-9)).astype(complex)
    return Picture(lit * (detail - detail[lit].mean()), 1.0 * lit, np.array(state.canvas.origin))


def _correlated(first: HostArray, second: HostArray) -> HostArray:
    return np.maximum(signal.correlate(first, second, method="fft").real, 0) + 1e-9


def best_match(fixed: Picture, moving: Picture) -> Match:
    """The move of one picture under which it looks most like the other."""
    area = _correlated(fixed.lit, moving.lit)
    fixed_power = _correlated(abs(fixed.detail) ** 2, moving.lit)
    moving_power = _correlated(fixed.lit, abs(moving.detail) ** 2)
    alike = _correlated(fixed.detail, moving.detail) / np.sqrt(fixed_power * moving_power)
    alike = np.minimum(alike, PERFECT)
    alike *= area > LEAST_OVERLAP * min(fixed.lit.sum(), moving.lit.sum())
    best = np.unravel_index(np.argmax(np.arctanh(alike) * np.sqrt(area)), area.shape)

    # A crystal matches itself in many places, of which the nearest to the given one is taken.
    is_peak = (alike == ndimage.maximum_filter(alike, 3)) & (alike >= AS_GOOD * alike[best])
    peaks = np.argwhere(is_peak & (area >= area[best] / 4))
    peaks = peaks if len(peaks) else np.array([best])
    moves = peaks + 1 - moving.lit.shape + fixed.origin - moving.origin
    nearest = np.argmin(np.hypot(*moves.T))

    # A parabola along each axis gives the fraction of a pixel.
    around = np.pad(alike, 1)[*(slice(i, i + 3) for i in peaks[nearest])]
    lines = np.array([around[:, 1], around[1]])
    fraction = lines @ [-0.5, 0, 0.5] / np.maximum(lines @ [-1, 2, -1], 1e-9)
    return Match(float(around[1, 1]), moves[nearest] + np.clip(fraction, -0.5, 0.5))
