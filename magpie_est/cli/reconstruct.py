"""`magpie reconstruct`."""

import argparse
import signal
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import joblib
from sklearn.exceptions import ConvergenceWarning

from .. import MAGPIE, Checkpoint, Scan, estimate_resolution, export_tiff, load_result, save_result
from ..engines.team import make_team
from ..estimators.reuse import is_same_data
from ..io.files import check_writable, writing
from ..io.results import check_destination
from ..plotting import plot_summary
from .inputs import prepare_scan
from .parser import FITTING, LOADING, given

DEFAULTS = {
    "alpha": "auto",
    "refine_probe": True,
    "momentum": 0.8,
    "random_state": 0,
}
MAX_THREADS = 8


class Supervisor(AbstractContextManager["Supervisor"]):
    """The fit's callback. It saves checkpoints, and holds Ctrl-C back until it has saved."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint, self._interrupted = checkpoint, False
        self._handler = signal.getsignal(signal.SIGINT)

    def __exit__(self, *_: Any) -> None:
        signal.signal(signal.SIGINT, self._handler)

    def _hold_back(self, *_: Any) -> None:
        self._interrupted = True
        signal.signal(signal.SIGINT, self._handler)  # a second Ctrl-C does not wait

    def __call__(self, model: Any) -> bool:
        if model.converged_ or model.n_iter_ >= model.max_iter:  # counts epochs before a resume too
            return True
        if model._team.any(self._interrupted):
            save_result(model, self._checkpoint.path, overwrite=True)
            raise KeyboardInterrupt(f"Saved epoch {model.n_iter_}; continue with --resume.")
        signal.signal(signal.SIGINT, self._hold_back)  # from now on there is something to save
        self._checkpoint(model)
        return False


def _outputs(options: argparse.Namespace) -> dict[str, Path]:
    """The files to write, checked before any work."""
    result = options.output or Path(f"{options.file.resolve().stem}_magpie.h5")
    paths = {"result": result, "png": result.with_suffix(".png")}
    if options.tiff:
        paths["tiff"] = result.with_suffix(".tiff")
    if len(set(paths.values())) < len(paths):
        raise ValueError(f"--output names the HDF5 result, so {result} should end in .h5.")
    inputs = [x for x in (options.file, *given(options, LOADING).values()) if isinstance(x, Path)]
    for path in paths.values():
        for source in filter(Path.exists, inputs):
            in_stack = (
                source.is_dir()
                and path.suffix == ".tiff"
                and path.resolve().parent == source.resolve()
            )
            if in_stack or (path.exists() and path.samefile(source)):
                raise ValueError(
                    f"{path} is an input, which is never replaced. Choose another --output."
                )
        if path.is_file() and not (options.overwrite or options.resume):
            raise FileExistsError(f"{path} exists. Use --overwrite, --resume or another --output.")
        check_writable(path, overwrite=True)
    check_destination(result, overwrite=True)
    return paths


def _model(options: argparse.Namespace, result: Path) -> Any:
    """A new estimator, or the stored one. Flags override the settings of either."""
    if options.resume and result.exists():
        model = load_result(result).set_params(warm_start=True)
    else:
        model = MAGPIE(
            n_jobs=1 if options.mpi else min(joblib.cpu_count(), MAX_THREADS)
        ).set_params(**DEFAULTS)
    model.set_params(verbose=not options.quiet, **given(options, FITTING))._check_parameters()
    return model


def _fit(model: Any, scan: Scan, options: argparse.Namespace, result: Path) -> None:
    if model.warm_start:
        team = make_team(options.comm)
        if not is_same_data(model._state, scan, team.statistics(team.share(scan)).totals.sum()):
            raise ValueError(
                f"{result} was made from other data, or other reading options. Repeat those."
            )
        if model.n_iter_ >= model.max_iter or (model.converged_ and options.tol is None):
            return
    with Supervisor(Checkpoint(result, options.checkpoint_every)) as supervisor:
        model.set_params(callback=supervisor).fit(scan, comm=options.comm)
    model.set_params(callback=None, warm_start=False, verbose=0)


def _report(
    model: Any,
    scan: Scan,
    options: argparse.Namespace,
    paths: dict[str, Path],
    say: Callable[[str], None],
) -> None:
    save_result(model, paths["result"], overwrite=True)
    misfit, flatten = model.history_["misfit"][-1], bool(options.remove_ramp)
    summary = f"alpha {model.alpha_:g}, {model.n_iter_} epochs, relative misfit {misfit:.4g}"
    say(summary)
    if not model.converged_ and model.tol != 0 and model.n_iter_ >= model.max_iter:
        message = "The epochs ran out. To go on, use --resume with a larger --max-iter."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    figure = plot_summary(model, title=f"{options.file.name}: {summary}", remove_ramp=flatten)
    with writing(paths["png"], overwrite=True) as temporary:
        figure.savefig(temporary, format="png")
    if options.tiff:
        export_tiff(model, paths["tiff"], remove_ramp=flatten, overwrite=True)
    say(f"Wrote {', '.join(map(str, paths.values()))}")
    if options.frc:
        pixels = estimate_resolution(model, scan).resolution
        pitch = scan.geometry and scan.geometry.pixel_size
        metres = f" ({pixels * max(pitch):.3g} m)" if pitch else ""
        say(f"Resolution by Fourier ring correlation: {pixels:.2f} pixels{metres}, half period")


def run(options: argparse.Namespace) -> None:
    if options.mpi:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise ImportError(f"--mpi needs the mpi extra and an MPI library: {error}") from None
        options.comm = MPI.COMM_WORLD
    team = make_team(options.comm)
    if team.rank > 0:
        warnings.simplefilter("ignore")

    def say(message: str) -> None:
        if team.rank == 0 and not options.quiet:
            print(message, flush=True)

    paths = _outputs(options)
    model = _model(options, paths["result"])
    scan = prepare_scan(options, model, say)
    _fit(model, scan, options, paths["result"])
    if team.rank == 0:
        _report(model, scan, options, paths, say)
