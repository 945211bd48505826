"""Bringing a scan back to what a stored fit was made from."""

import math
from typing import Any

from ..engines import open_workload
from ..estimators.fitted import state_of
from ..estimators.reuse import is_same_data
from ..scan import Scan, access
from ..scan.scan import ORIENTATIONS
from ..workflows import diagnose
from ..workflows.treatment import Treatment
from .options import Options


def treatment_of(model: Any) -> Treatment:
    report = getattr(model, "report_", None)
    return Treatment(**report.figures.get("treatment", {})) if report else Treatment()


def without_dropped_frames(scan: Scan, model: Any, options: Options) -> Scan:
    """A fit has no position for a frame that was blank or absurd."""
    if len(scan) > len(state_of(model).positions):
        return scan[diagnose(scan, comm=options.comm).good]
    return scan


def as_it_was_fitted(scan: Scan, model: Any, options: Options) -> Scan:
    """The scan before its treatment. It is an error if that does not give the fit's data."""
    state = state_of(model)
    treatment = treatment_of(model)
    if not treatment.dropped:
        scan = without_dropped_frames(scan, model, options)
    cases = ORIENTATIONS if options.orientation == "auto" else [options.orientation or "+y+x"]
    fits = (
        max(treatment.dropped, default=0)
        < len(scan)
        == len(state.positions) + len(treatment.dropped)
    )
    fits &= max(treatment.pixels, default=0) < math.prod(scan.frame_shape)
    for case in cases if fits else ():
        treated = treatment.applied(oriented := scan.oriented(case))
        if options.start is not None or treatment.has_new_positions:
            treated = access.changed(treated, positions=state.given_positions)
        total = open_workload(treated, options.comm).statistics.totals.sum()
        if is_same_data(state, treated, total):
            return oriented
    raise ValueError("The result was made from other data, or other reading options. Repeat those.")
