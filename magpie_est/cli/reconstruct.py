"""`magpie reconstruct`: options in and files out, around the pipeline."""

import argparse
import logging
import os
import warnings
from contextlib import nullcontext
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ..io import export_tiff, save_result
from ..io.checkpoint import Supervisor
from ..io.files import claimed
from ..pipeline.run import run_job
from ..plotting import plot_summary
from ..resolution import estimate_resolution
from ..scan import Scan
from . import log
from .outputs import Outputs, choose_outputs, result_path, save_picture
from .parser import FITTING, LOADING, PREPARING, as_flags, given


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(f"--mpi needs the mpi extra and an MPI library: {error}") from None
    return MPI.COMM_WORLD


def _overrides(options: argparse.Namespace, outputs: Outputs) -> dict[str, Any]:
    overrides = given(options, LOADING | PREPARING | FITTING)
    if options.keep_bad_frames:
        overrides["skip"] = [*overrides.get("skip", ()), "frames"]
    if options.resume and outputs.result.exists():
        overrides["resume"] = outputs.result
    return overrides | {"comm": options.comm, "verbose": not options.quiet}


def _draw(model: Any, options: argparse.Namespace, outputs: Outputs, summary: str) -> None:
    name = os.fsencode(" + ".join(path.name for path in options.files)).decode(errors="replace")
    figure = plot_summary(model, title=f"{name}: {summary}", remove_ramp=bool(options.remove_ramp))
    save_picture(figure, outputs.png, "magpie_est", pil_kwargs={"compress_level": 3})


def _write(model: Any, scan: Scan, options: argparse.Namespace, outputs: Outputs) -> None:
    save_result(model.set_params(callback=None, verbose=0), outputs.result, overwrite=True)
    misfit = model.history_["misfit"][-1]
    summary = f"alpha {model.alpha_:g}, {model.n_iter_} epochs, relative misfit {misfit:.4g}"
    log.info(summary)
    if not model.converged_ and model.tol != 0 and model.n_iter_ >= model.max_iter:
        message = "The epochs ran out. To go on, use --resume with a larger --max-iter."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    for line in str(model.report_).splitlines():
        log.info(as_flags(line) if line.startswith("Try") else line)
    _draw(model, options, outputs, summary)
    if outputs.tiff:
        export_tiff(model, outputs.tiff, remove_ramp=bool(options.remove_ramp), overwrite=True)
    log.info(f"Wrote {', '.join(str(path) for path in outputs if path)}")
    if options.frc:
        pixels = estimate_resolution(model, scan).resolution
        pitch = scan.geometry and scan.geometry.pixel_size
        metres = f" ({pixels * max(pitch):.3g} m)" if pitch else ""
        log.info(
            f"Resolution by Fourier ring correlation: {pixels:.2f} pixels{metres}, half period"
        )


def run(options: argparse.Namespace) -> None:
    options.comm = _world() if options.mpi else None
    writes = options.comm is None or options.comm.rank == 0
    if not writes:
        warnings.simplefilter("ignore")
        log.setLevel(logging.ERROR)
    with claimed(result_path(options)) if writes else nullcontext():
        outputs = choose_outputs(options)
        source, overrides = options.files, _overrides(options, outputs)
        with Supervisor(outputs.result, options.checkpoint_every) as supervisor:
            if options.follow:
                from ..pipeline.live import follow

                def show(model: Any) -> None:
                    _draw(model, options, outputs, f"{len(model.positions_)} frames so far")

                source, overrides = follow(options.files[0], overrides, show, idle=options.idle)
            job = run_job(source, overrides | {"callback": supervisor}, gathers_everywhere=False)
            if writes:
                _write(job.model, job.scan, options, outputs)
