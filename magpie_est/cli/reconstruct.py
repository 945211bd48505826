"""`magpie reconstruct`: options in and files out, around the pipeline."""

import argparse
import logging
import sys
import warnings
from contextlib import nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ..fourier.files import holds_stack
from ..io import export_probe, export_tiff, save_result
from ..io.checkpoint import Supervisor
from ..io.files import claimed
from ..io.given import read_mask
from ..pipeline.fitting import WholeFit
from ..pipeline.run import run_job
from ..plotting import plot_summary
from ..resolution import estimate_resolution
from ..series.entries import SeriesEntry, recording
from ..series.workers import count_workers, run_all, threads_for_each
from . import fourier, log, series, stack
from .leftovers import Leftovers
from .messages import explained, plain, show_warning
from .outputs import Outputs, choose_outputs, save_picture
from .parser import FITTING, LOADING, PREPARING, as_flags, changed, given
from .series import Entry


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"--mpi needs the mpi extra and an MPI library: {error}") from None
    return MPI.COMM_WORLD


def _overrides(options: argparse.Namespace, outputs: Outputs) -> dict[str, Any]:
    overrides = given(options, LOADING | PREPARING | FITTING)
    if options.object_constraint == "none":
        overrides["object_constraint"] = None
    if options.keep_bad_frames:
        overrides["skip"] = [*overrides.get("skip", ()), "frames"]
    if options.resume and outputs.result.exists():
        overrides["resume"] = outputs.result
    return overrides | {"comm": options.comm, "verbose": not options.quiet}


def _calibration(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `calibrated_image` that the picture and the TIFF file share."""
    reference = options.reference
    if options.stack and reference != "auto":
        reference = None  # a box or a mask is in the stack's pixels
    return {
        "reference": read_mask("reference", reference)
        if isinstance(reference, Path)
        else reference,
        "scan_axes": bool(options.scan_axes),
        "scanned_area": bool(options.scanned_area),
    }


def _draw(model: Any, entry: Entry, options: argparse.Namespace, png: Path, summary: str) -> None:
    name = plain(" + ".join(path.name for path in entry.files))
    figure = plot_summary(
        model,
        title=f"{name}: {summary}",
        remove_ramp=options.remove_ramp,
        broad_features=options.broad_features,
        **_calibration(options),
    )
    save_picture(figure, png, "magpie_est", pil_kwargs={"compress_level": 3})


def _write(
    fit: WholeFit, entry: Entry, options: argparse.Namespace, outputs: Outputs, leftovers: Leftovers
) -> None:
    model, scan = fit.model, fit.job.loaded
    save_result(model.set_params(callback=None, verbose=0), outputs.result, overwrite=True)
    leftovers.settle(model)
    misfit = model.history_["misfit"][-1]
    summary = f"alpha {model.alpha_:g}, {model.n_iter_} epochs, relative misfit {misfit:.4g}"
    log.info(summary)
    if not model.converged_ and model.tol != 0 and model.n_iter_ >= model.max_iter:
        message = "The epochs ran out. To go on, use --resume with a larger --max-iter."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    for line in str(model.report_).splitlines():
        log.info(as_flags(line) if line.startswith("Try") else line)
    _draw(model, entry, options, outputs.png, summary)
    if outputs.tiff:
        finish: dict[str, Any] = {
            "remove_ramp": bool(options.remove_ramp),
            "unwrap": bool(options.unwrap),
        }
        export_tiff(model, outputs.tiff, **finish, **_calibration(options), overwrite=True)
    if outputs.probe:
        export_probe(model, outputs.probe, overwrite=True)
    log.info(f"Wrote {', '.join(str(path) for path in outputs if path)}")
    if options.frc:
        pixels = estimate_resolution(model, scan).resolution
        pitch = scan.geometry and scan.geometry.pixel_size
        metres = f" ({pixels * max(pitch):.3g} m)" if pitch else ""
        log.info(
            f"Resolution by Fourier ring correlation: {pixels:.2f} pixels{metres}, half period"
        )


def _reconstruct(entry: Entry, options: argparse.Namespace) -> Supervisor:
    if holds_stack(entry.files[0]):
        with Supervisor(entry.result, options.checkpoint_every) as supervisor:
            entry.report = fourier.reconstruct(entry.files[0], entry.result, options)
        return supervisor
    writes = options.comm is None or options.comm.rank == 0
    with claimed(entry.result) if writes else nullcontext():
        outputs = choose_outputs(entry.result, options)
        source: Any = entry.files
        overrides = _overrides(options, outputs)
        leftovers = Leftovers(outputs, options) if writes else None
        with Supervisor(outputs.result, options.checkpoint_every) as supervisor:

            def checkpoint(model: Any) -> None:
                try:
                    supervisor(model)
                finally:  # a signal ends the run just after it has saved
                    if leftovers:
                        leftovers.remove_if_replaced()

            if options.follow:
                from ..pipeline.live import follow

                def show(model: Any) -> None:
                    summary = f"{len(model.positions_)} frames so far"
                    # The image still grows, so no box or mask fits it yet.
                    so_far = changed(options, reference=None)
                    _draw(model, entry, so_far, outputs.png, summary)

                source, overrides = follow(entry.files[0], overrides, show, idle=options.idle)
            fit = run_job(source, overrides | {"callback": checkpoint}, gathers_everywhere=False)
            if leftovers:  # which only the rank that writes has
                _write(fit, entry, options, outputs, leftovers)
    entry.report = fit.model.report_
    return supervisor


def _noted(message: Any) -> str:
    show_warning(message)
    return plain(message)


def _take(
    entry: Any, calibration: Path | None, *, options: argparse.Namespace, number: int, count: int
) -> None:
    """Whatever goes wrong with one scan costs only that one."""
    if calibration is not None:
        options = changed(options, calibration=calibration)
    if count > 1:
        log.info(f"\nScan {number} of {count}: {entry.name}")
    try:
        with recording(entry, _noted):
            supervisor = _reconstruct(entry, options)
        if number < count:
            supervisor.obey()
    except Exception as error:
        if options.debug or options.comm is not None:
            raise
        entry.problem = explained(error)
        print(f"error: {entry.problem}", file=sys.stderr)


def _take_all(entries: list[Entry], options: argparse.Namespace) -> None:
    n_workers = count_workers(options.n_workers, [entry.files[0] for entry in entries])
    level, announce = log.level, None
    if n_workers > 1:  # their lines would be mixed up, so each scan gets only one
        announce = None if options.quiet else _announce
        options = changed(options, quiet=True, n_jobs=options.n_jobs or threads_for_each(n_workers))
        log.setLevel(logging.WARNING)
    take = partial(_take, options=options, count=len(entries))
    tasks = [partial(take, number=index + 1) for index in range(len(entries))]
    try:
        run_all(entries, tasks, n_workers=n_workers, hand_on=options.hand_on, announce=announce)
    finally:
        log.setLevel(level)


def _announce(entry: SeriesEntry) -> None:
    print(f"{entry.name}: {entry.verdict}", flush=True)


def run(options: argparse.Namespace) -> int:
    options.comm = _world() if options.mpi else None
    speaks = options.comm is None or options.comm.rank == 0
    if not speaks:
        warnings.simplefilter("ignore")
        log.setLevel(logging.ERROR)
    for_scripts, entries = sys.stdout, []
    with redirect_stdout(sys.stderr if options.json else sys.stdout):
        try:
            if options.stack:
                options.files = stack.without_stack(options.files, options.stack)
            entries = series.plan(options)
            if options.stack:
                replaces = bool(options.overwrite or options.resume)
                stack.check([x.result for x in entries], options.stack, options, overwrite=replaces)
            _take_all(entries, options)
        finally:
            if len(entries) > 1:
                log.info(f"\n{series.table(entries)}")
            if options.json and speaks and entries:
                print(series.as_json(entries), file=for_scripts)
        if options.stack:
            stack.write(entries, options.stack, options)
    return series.status(entries, strict=bool(options.strict))
