"""`magpie info`."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..beam import find_focus
from ..fourier.files import holds_result, holds_stack
from ..io import load_result, load_scan
from ..io.files import check_writable
from ..io.load import describe_file
from ..io.recording import UNKNOWN_ORIENTATION
from ..io.results import is_result
from ..methods import methods_paragraph
from ..pipeline import diagnose, limits
from ..pipeline.cleaning import clean
from ..pipeline.job import Job
from ..pipeline.mapping import describe_map
from ..pipeline.options import Options
from ..pipeline.starting.pupil import Beats
from ..scan import DataWarning, Geometry, Scan, access
from ..scan.maps import IDENTITY, is_near, pitch_of
from ..solvers.beam import flicker
from . import fourier
from .messages import plain, show_warning
from .outputs import is_our_picture, save_picture
from .parser import LOADING, as_flags, given

Line = tuple[str, Any]
MAKER = "magpie_info"  # marks its pictures, which it may replace
FLICKER = 0.3  # of a frame's counts, as a jump that no overlapping neighbour shares


def _size(shape: Any) -> str:
    return " x ".join(
        f"{n:g}" if isinstance(n, float) else str(n) for n in np.ravel(shape).tolist()
    )


def _geometry(geometry: Geometry | None) -> Iterator[Line]:
    for name in ("wavelength", "distance", "detector_pixel", "pixel_size", "focus_distance"):
        if value := getattr(geometry, name, None):
            yield name.replace("_", " "), f"{_size(value)} m"
    for name, value in geometry.optics.items() if geometry else ():
        is_table = np.ndim(value) > 1
        text = _size(np.shape(value)) + " values" if is_table else _size(value).replace(" x", ",")
        yield name.replace("_", " "), text


def _findings(scan: Scan) -> list[str]:
    """What the frames show with no fit."""
    if not access.statistics(scan).totals.any():
        return diagnose(scan).findings
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # `diagnose` has the same to say
        job = clean(Job.of(scan.with_probe(None), Options()))
    findings, sentences = diagnose(job.record.masked(scan)).findings, [*job.record.corrections]
    if len(scan := job.scan) >= limits.MIN_FRAMES:
        if flicker(job.statistics.totals, scan.positions).max() > FLICKER:
            findings.append("The beam's strength varies from frame to frame.")
        if not access.is_near_field(scan):
            beats = Beats(scan)
            given, turned = beats.fit(turns=False), beats.fit(turns=True)
            if turned.is_clear and not (given.is_clear or is_near(turned.linear, IDENTITY, 1e-9)):
                sentences.append(describe_map(turned.linear, pitch_of(scan)).sentence)
    return findings + [f"A reconstruction would say: {sentence}" for sentence in sentences]


def _scan(scan: Scan, caveats: list[str]) -> Iterator[Line]:
    findings, statistics = caveats + _findings(scan), access.statistics(scan)
    yield "format", scan.file_format
    yield (
        "frames",
        f"{len(scan)} of {_size(scan.frame_shape)}, {scan.frames.dtype}, beam at the {scan.dc}",
    )
    yield "counts", f"{np.median(statistics.totals):.4g} in the median frame"
    yield "masked", f"{int((statistics.n_valid < len(scan)).sum())} detector pixels"
    yield "positions", f"span {_size(np.ptp(scan.positions, axis=0).round(2))} pixels"
    yield "object", f"{_size(scan.object_shape)} pixels"
    yield "probe", "none; one will be guessed" if scan.probe is None else _size(scan.probe.shape)
    yield (
        "propagation",
        "near field" if access.is_near_field(scan) else "far field (else pass --near-field)",
    )
    yield from _geometry(scan.geometry)
    for finding in findings or ["nothing"]:
        yield "looks wrong", as_flags(finding)


def _result(model: Any) -> Iterator[Line]:
    yield "format", "magpie_est result"
    yield "estimator", " ".join(repr(model).split())
    yield "object", f"{_size(model.reconstruction_.shape)} pixels from {model.origin_}"
    yield "probe", _size(model.probe_.shape)
    yield "epochs", f"{model.n_iter_}, {'converged' if model.converged_ else 'not converged'}"
    yield "misfit", f"{model.history_['misfit'][-1]:.4g}"
    yield from _geometry(model.geometry_)
    with suppress(ValueError):  # without lengths, a probe has no focus to speak of
        yield from ((label.lower(), text) for label, text in find_focus(model).lines())
    for label, sentence in model.report_.lines() if hasattr(model, "report_") else ():
        yield label.lower(), sentence


def _print(lines: Any) -> None:
    for label, value in lines:
        print(f"{label:15} {value}", flush=True)


def _check_picture(path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise ValueError(f"--picture writes a PNG file, so {path} should end in .png.")
    if path.is_file() and not is_our_picture(path, MAKER):
        raise FileExistsError(f"{path} exists, and magpie info has not drawn it. Name another.")
    check_writable(path, overwrite=True)


def _draw(source: Any, options: argparse.Namespace) -> None:
    from ..plotting import plot_beam, plot_first_look

    plot = plot_first_look if isinstance(source, Scan) else plot_beam
    figure = plot(source, title=plain(options.file.name))
    save_picture(figure, options.picture, MAKER, pil_kwargs={"compress_level": 3})
    _print([("picture", plain(options.picture))])


def run(options: argparse.Namespace) -> None:
    if holds_stack(options.file) or holds_result(options.file):
        if options.methods:
            raise ValueError("Fourier ptychography has no --methods. Leave it out.")
        _print(fourier.describe(options.file, options))
        return
    if options.picture:
        _check_picture(options.picture)
    if is_result(options.file) or options.methods:
        model = load_result(options.file)
        if options.methods:
            print(methods_paragraph(model))
        else:
            _print(_result(model))
        if options.picture:
            _draw(model, options)
        return
    loading: dict[str, Any] = {"lazy": "auto", **given(options, LOADING)}
    try:
        with warnings.catch_warnings(record=True) as said:
            scan = load_scan(options.file, **loading)
    except ValueError:
        # Say what is there before saying what is missing.
        _print(describe_file(options.file, loading.get("datasets")).items())
        raise
    for warning in said:
        show_warning(warning.message)
    if options.picture:  # first, since the search for faults takes longer
        _draw(scan, options)
    caveats = [text for x in said if (text := str(x.message)) != UNKNOWN_ORIENTATION]
    _print(_scan(scan, caveats))
