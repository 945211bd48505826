"""Finding how the scan's axes lie relative to the detector's."""

import warnings

from ..arrays import to_host
from ..scan import DataWarning, Scan, access
from ..scan.maps import orientation_map, pitch_of
from ..scan.scan import ORIENTATIONS
from . import beams, limits
from .trials import Candidate, Trial, Trials


def best_orientation(scan: Scan, n_jobs: int | None = None) -> str:
    if len(scan) < (least := limits.MIN_FRAMES // 2):
        raise ValueError(f"Finding the orientation needs {least} frames; got {len(scan)}.")
    trials = Trials(scan, {"refine_probe": True, "n_jobs": n_jobs})
    has_twin = scan.probe is None and not access.is_near_field(scan)
    probes = [] if scan.probe is None else [(to_host(scan.probe), "stored")]
    probes = probes or beams.plain_beams(trials.patch) + beams.defocused_beams(trials.patch)
    fits: dict[str, Trial] = {}
    for case in ORIENTATIONS[:4] if has_twin else ORIENTATIONS:
        linear = orientation_map(case, pitch_of(scan))
        fits[case] = trials.race([Candidate(*probe, linear) for probe in probes])
    best, second = sorted(fits, key=lambda case: fits[case].loss)[:2]
    if has_twin:
        warnings.warn(
            "Without a known probe, far-field frames cannot tell the object from its twin: it is "
            "turned by 180 degrees and has the opposite phase. Check a feature that you know.",
            DataWarning,
            stacklevel=3,
        )
    if not trials.compare(fits[second], fits[best]).wins:
        warnings.warn(
            f"The orientation is uncertain: {best} does not clearly beat {second}. "
            "Reconstruct both and compare the pictures.",
            DataWarning,
            stacklevel=3,
        )
    return best
