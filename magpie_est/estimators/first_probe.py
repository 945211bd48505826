"""A probe for an estimator that is given none."""

from typing import Any

from ..arrays import Array, is_foreign, move
from ..probes import from_mean_frame
from ..scan import Scan, access
from .trials import SMALL_PATCH, Candidate, Trials

SPREADS = (0, *(s * x for x in (0.04, 0.08, 0.13, 0.19, 0.26) for s in (1, -1)))  # of a frame
LEAST_FRAMES = 8  # fewer cannot show a defocus
LAPS = 4, 6  # epochs
PLAIN: dict[str, Any] = {
    "init": None,
    "n_probe_modes": None,
    "refine_positions": False,
    "n_probe_variations": 0,
    "n_slices": 1,
}


def guess_probe(model: Any, scan: Scan) -> Array:
    """The probe from the mean frame, at the defocus whose trial is best.

    The mean frame says nothing of the defocus, and a fit does not recover from a far-off one.
    """
    patch = access.on_host(access.patch(scan, access.middle_frames(scan, SMALL_PATCH.most_frames)))
    if access.is_near_field(scan) or len(patch) < LEAST_FRAMES:
        probe = from_mean_frame(patch)
    else:
        trials = Trials(patch, model)
        guesses = [from_mean_frame(patch, spread=x * min(scan.frame_shape)) for x in SPREADS]
        field = [trials.begin(Candidate(guess, "lens", settings=PLAIN)) for guess in guesses]
        probe = trials.race(None, field, LAPS).winner.candidate.probe
    return move(probe, scan.frames) if is_foreign(scan.frames) else probe
