"""Finding which of the eight swaps and mirrors takes the scan's axes to the detector's."""

import warnings

from ...arrays import to_host
from ...estimators import MAGPIE
from ...estimators.trials import Candidate, Trial, Trials
from ...scan import DataWarning, Scan, access
from ...scan.maps import orientation_map, pitch_of
from ...scan.scan import ORIENTATIONS
from .. import limits
from . import beams
from .search import LAPS

LEAST_FRAMES = 8  # fewer cannot tell the orientations apart


def best_orientation(scan: Scan, n_jobs: int | None = None) -> str:
    """The case of `Scan.oriented` whose trial is best. It warns if the choice is not clear."""
    if len(scan) < LEAST_FRAMES:
        raise ValueError(f"Finding the orientation needs {LEAST_FRAMES} frames; got {len(scan)}.")
    trials = Trials(scan, MAGPIE(refine_probe=True, n_jobs=n_jobs))
    has_twin = scan.probe is None and not access.is_near_field(scan)
    if scan.probe is None:
        probes = beams.plain_beams(trials.patch) + beams.defocused_beams(trials.patch)
    else:
        probes = [(to_host(scan.probe), "stored")]
    fits: dict[str, Trial] = {}
    for case in ORIENTATIONS[:4] if has_twin else ORIENTATIONS:
        linear = orientation_map(case, pitch_of(scan))
        field = [trials.begin(Candidate(probe, origin, linear)) for probe, origin in probes]
        fits[case] = trials.race(None, field, LAPS).winner
    best, second = sorted(fits, key=lambda case: fits[case].loss)[:2]
    if has_twin:
        warnings.warn(
            "Without a known probe, far-field frames cannot tell the object from its twin: it is "
            "turned by 180 degrees and has the opposite phase. Check a feature that you know.",
            DataWarning,
            stacklevel=3,
        )
    if not trials.compare(fits[second], fits[best], limits.CLEAR_GAIN).wins:
        warnings.warn(
            f"The orientation is uncertain: {best} does not clearly beat {second}. "
            "Reconstruct both and compare the pictures.",
            DataWarning,
            stacklevel=3,
        )
    return best
