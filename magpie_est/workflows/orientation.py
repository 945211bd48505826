"""Finding how the scan's axes lie relative to the detector's."""

import warnings

from ..estimators import MAGPIE
from ..estimators.trials import (
    HELD_OUT_EVERY,
    PLAIN,
    PROBE_TRIAL_FRAMES,
    guess_probe,
    short_fit,
    split_frames,
)
from ..scan import DataWarning, Scan, access
from ..scan.scan import ORIENTATIONS

THIN_MARGIN = 1.1


def best_orientation(scan: Scan, n_jobs: int | None = None) -> str:
    if len(scan) < HELD_OUT_EVERY:
        raise ValueError(f"Finding the orientation needs {HELD_OUT_EVERY} frames; got {len(scan)}.")
    model = MAGPIE(refine_probe=True, n_jobs=n_jobs)
    patch = access.patch(scan, access.middle_frames(scan, PROBE_TRIAL_FRAMES))
    has_twin = scan.probe is None and not access.is_near_field(scan)
    misfits = {}
    for orientation in ORIENTATIONS[:4] if has_twin else ORIENTATIONS:
        trial = patch.oriented(orientation)
        if trial.probe is None:
            trial = trial.with_probe(guess_probe(model, trial))
        misfits[orientation] = short_fit(model, *split_frames(trial), **PLAIN)
    best, second = sorted(misfits, key=misfits.__getitem__)[:2]
    if has_twin:
        warnings.warn(
            "Without a known probe, far-field frames cannot tell the object from its twin: it is "
            "turned by 180 degrees and has the opposite phase. Check a feature that you know.",
            DataWarning,
            stacklevel=3,
        )
    if not misfits[second] > THIN_MARGIN * misfits[best]:
        warnings.warn(
            f"The orientation is uncertain: {best} gives a misfit of {misfits[best]:.3g} and "
            f"{second} {misfits[second]:.3g}. Reconstruct both and compare the pictures.",
            DataWarning,
            stacklevel=3,
        )
    return best


def find_orientation(scan: Scan, *, n_jobs: int | None = None) -> Scan:
    """Correct swapped or mirrored position axes, by a short fit of each of the eight cases.

    Without a known probe, a far-field scan fits its twin image equally well: the object turned
    by 180 degrees, with the opposite phase. Only four cases can then be told apart.

    Parameters
    ----------
    scan : Scan
    n_jobs : int, optional
        Threads for the fits.

    Returns
    -------
    Scan
        With corrected positions and the same frames; `scan` itself if it was right.

    Warns
    -----
    DataWarning
        If the runner-up is within 10 % of the best, or the twin cannot be excluded.
    """
    return scan.oriented(best_orientation(scan, n_jobs))
