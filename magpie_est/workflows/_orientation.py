"""Finding how the scan's axes lie relative to the detector's."""

import warnings

import numpy as np

from .._arrays import HostArray
from ..estimators import MAGPIE
from ..estimators._trials import (
    HELD_OUT_EVERY,
    PLAIN,
    PROBE_TRIAL_FRAMES,
    guess_probe,
    middle_frames,
    short_fit,
    split_frames,
)
from ..scan import DataWarning, Scan

THIN_MARGIN = 1.1

# What the new (row, column) is in terms of the old. Each case's point reflection is 4 later.
ORIENTATIONS = ("+y+x", "+y-x", "+x+y", "+x-y", "-y-x", "-y+x", "-x-y", "-x+y")


def oriented_positions(scan: Scan, orientation: str) -> HostArray:
    """The scan's positions with their axes swapped and mirrored, as in "-x+y"."""
    if orientation not in ORIENTATIONS:
        raise ValueError(f"orientation must be one of {', '.join(ORIENTATIONS)}; got {orientation!r}.")
    # Motors move in metres, so a swap must allow for pixels that are not square.
    pitch = np.array((scan.geometry and scan.geometry.pixel_size) or (1.0, 1.0))
    axes = ["yx".index(orientation[1]), "yx".index(orientation[3])]
    signs = [float(orientation[0] + "1"), float(orientation[2] + "1")]
    return scan.positions[:, axes] * (signs * pitch[axes] / pitch)


def reorient(scan: Scan, orientation: str) -> Scan:
    """`scan` in another orientation; itself in "+y+x"."""
    if orientation == ORIENTATIONS[0]:
        return scan
    return scan.with_positions(oriented_positions(scan, orientation))


def best_orientation(scan: Scan, n_jobs: int | None = None) -> str:
    if len(scan) < HELD_OUT_EVERY:
        raise ValueError(f"Finding the orientation needs {HELD_OUT_EVERY} frames; got {len(scan)}.")
    model = MAGPIE(refine_probe=True, n_jobs=n_jobs)
    patch = scan._patch(middle_frames(scan, PROBE_TRIAL_FRAMES))
    has_twin = scan.probe is None and not scan._is_near_field
    misfits = {}
    for orientation in ORIENTATIONS[:4] if has_twin else ORIENTATIONS:
        trial = reorient(patch, orientation)
        if trial.probe is None:
            trial = trial.with_probe(guess_probe(model, trial))
        misfits[orientation] = short_fit(model, *split_frames(trial), **PLAIN)
    best, second = sorted(misfits, key=misfits.__getitem__)[:2]
    if has_twin:
        warnings.warn(
            "Without a known probe, far-field frames cannot tell the object from its twin, which is "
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
    return reorient(scan, best_orientation(scan, n_jobs))
