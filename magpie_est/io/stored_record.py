"""A `Record` and a `Report` as the arrays and JSON of a result file, in every format version."""

from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..record import Fit, Record, Slip
from ..report import CORRECTION, UNFINISHED, Finding, Report
from ..scan.canvas import Canvas
from ..scan.fingerprint import Fingerprint
from ..scan.geometry import OPTICS
from ..scan.noise import Noise
from ..scan.seams import Seam
from ..scan.sharing import Sharing
from ..state import State
from .files import FileError

Read = Callable[[str], Any]  # the array at a path, or None
ARRAYS = {
    Record: (
        "loaded",
        "numbers",
        "known_turn",
        "hits",
        "descan",
        "moves",
        "linear",
        "shift",
        "positions",
        "flux",
        "probe",
        "focus_slope",
        "aperture",
    ),
    Report: ("frames_left_out", "pixels_left_out"),
}
# The codes of the verdict's findings, which format 3 kept among all the others.
ASSESSED_IN_FORMAT_3 = {
    *("error", "misfit", "halves", "aberrations", "unexplained", "modes_fall_short", "wide_beam"),
    *("absorbs", "static_misfit", "poor_frames", "overlap", "unresolved", "broad_features"),
    *("may_descan", "needs_n_slices", "needs_n_probe_variations", "needs_n_probe_modes"),
}


def take_apart(item: Record | Report) -> tuple[dict[str, HostArray], dict[str, Any]]:
    """The arrays and the plain values, by their names."""
    values = asdict(item)
    arrays = {name: x for name in ARRAYS[type(item)] if (x := values.pop(name)) is not None}
    return arrays, values


def _fields(kind: type, values: dict[str, Any], read: Read) -> dict[str, Any]:
    known = {field.name for field in fields(kind)}
    found = {n: tuple(x) if isinstance(x, list) else x for n, x in values.items() if n in known}
    found["findings"] = tuple(Finding(**x) for x in values.get("findings", ()))
    return found | {name: read(f"{kind.__name__.lower()}/{name}") for name in ARRAYS[kind]}


def report_from(values: dict[str, Any], read: Read) -> Report:
    return Report(**_fields(Report, values, read))


def record_from(values: dict[str, Any], read: Read, state: State) -> Record:
    found = _fields(Record, values, read)
    found["fit"], found["noise"] = Fit(found["fit"]), found["noise"] and Noise(*found["noise"])
    found["assessment"] = tuple(Finding(**x) for x in values.get("assessment", ()))
    found["sharing"] = found.get("sharing") and Sharing(*found["sharing"])
    found["fingerprint"] = found.get("fingerprint") and Fingerprint(*found["fingerprint"])
    found["seams"] = tuple(Seam(*seam) for seam in found.get("seams", ()))
    found["slips"] = tuple(Slip(*slip) for slip in found.get("slips", ()))
    if canvas := found["canvas"]:
        found["canvas"] = Canvas(tuple(canvas["origin"]), tuple(canvas["shape"]))
    if "twin_is_open" not in values:
        findings = found["findings"]
        found |= _left_open_in_format_3(findings)
        found["findings"] = tuple(x for x in findings if x.code not in ASSESSED_IN_FORMAT_3)
        found["assessment"] = tuple(x for x in findings if x.code in ASSESSED_IN_FORMAT_3)
    return _checked(Record(**found), state)


def _left_open_in_format_3(findings: tuple[Finding, ...]) -> dict[str, Any]:
    """It kept among its findings what the stages after the fit need to know."""
    figures = {finding.code: finding.figures for finding in findings}
    left = figures.get("richer_models", {})
    return {
        "twin_is_open": "skewness" in figures.get("twin", {}),
        "unfitted": {name.removeprefix("left_with_"): 1 - share for name, share in left.items()},
    }


def record_of_format_2(report: Report, state: State, converged: bool) -> Record | None:
    """It kept the corrections among the report's figures, and no options or positions as loaded."""
    if (stored := report.figures.get("treatment")) is None:
        return None
    rows = np.delete(np.arange(len(state.positions) + len(stored["dropped"])), stored["dropped"])
    has_ended = converged and report.verdict != UNFINISHED
    record = Record(
        loaded=None,
        pixels=tuple(stored["pixels"]),
        saturation=stored["saturation"],
        dropped=tuple(stored["dropped"]),
        set_aside=tuple(rows[stored["frames"]].tolist()),
        descan=stored["descan"] and np.array(stored["descan"]),
        findings=tuple(Finding("format_2", CORRECTION, text) for text in stored["sentences"]),
        fit=Fit.ENDED if has_ended else Fit.LAST_EPOCH if converged else Fit.RUNNING,
    )
    return _checked(record, state)


def _are_pairs_below(indices: HostArray, *limits: int) -> bool:
    if indices.dtype.kind != "i" or indices.shape[1:] != (2,):
        return False
    return bool(((indices >= 0) & (indices < limits)).all())


def _checked(record: Record, state: State) -> Record:
    n_loaded, window = len(state.positions) + len(record.dropped), tuple(state.probe.shape[1:])
    shapes = {"loaded": (n_loaded, 2), "positions": state.positions.shape, "shift": (2,)}
    shapes |= {"linear": (2, 2), "descan": (2, 2), "moves": (n_loaded, 2), "flux": (n_loaded,)}
    shapes |= {"numbers": (n_loaded,), "aperture": window, "focus_slope": (2,)}
    shapes |= {"known_turn": (2, 2)}
    agree = all((x := getattr(record, n)) is None or x.shape == s for n, s in shapes.items())
    agree &= all(0 <= k < n_loaded for k in record.dropped + record.set_aside)
    agree &= all(0 <= slip.frame < n_loaded for slip in record.slips)
    agree &= all(0 <= k < window[0] * window[1] for k in record.pixels)
    agree &= all(0 <= x.line < window[x.axis % 2] and 0 < x.gap < 8 for x in record.seams)
    agree &= record.hits is None or _are_pairs_below(record.hits, n_loaded, window[0] * window[1])
    agree &= record.optics.keys() <= set(OPTICS)
    agree &= 0 <= 2 * record.rim < min(window)
    if not agree or (record.probe is not None and record.probe.shape[-2:] != window):
        raise FileError("its record does not fit its arrays. It is damaged; fit again.")
    return record
