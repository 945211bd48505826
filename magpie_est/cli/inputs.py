"""From the options of `magpie reconstruct` to a scan that is ready to fit."""

import argparse
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np

from .. import DataWarning, Scan, diagnose, find_probe, load_scan, probes
from ..arrays import Array, HostArray
from ..engines.team import make_team
from ..workflows.orientation import best_orientation
from .parser import LOADING, given


def _mover(device: str) -> Callable[[HostArray], Array]:
    """The function that puts an array on `device`."""
    kind, _, which = device.partition(":")
    if device == "cpu":
        return np.asarray
    if kind not in ("cuda", "torch") or (kind == "cuda" and which and not which.isdecimal()):
        raise ValueError(f"--device must be cpu, cuda, cuda:N or torch:DEVICE; got {device!r}.")
    name = "cupy" if kind == "cuda" else "torch"
    try:
        library = import_module(name)
    except ImportError:
        raise ImportError(
            f"--device {device} needs {name}. Install it, or use --device cpu."
        ) from None
    if kind == "torch":
        return lambda x: library.asarray(np.array(x), device=which or "cpu")
    library.cuda.Device(int(which or 0)).use()
    return library.asarray


def _model_probe(scan: Scan, options: argparse.Namespace) -> HostArray | None:
    if options.zone_plate is None and options.convergence is None:
        if options.defocus is not None:
            raise ValueError("--defocus goes with --zone-plate or --convergence. Add one.")
        return None
    if sum(x is not None for x in (options.zone_plate, options.convergence, options.probe)) > 1:
        raise ValueError("Use only one of --probe, --zone-plate and --convergence.")
    if not (scan.geometry and scan.geometry.wavelength and scan.geometry.pixel_size):
        raise ValueError("A model probe needs wavelength (or energy, or voltage) and pixel_size.")
    optics: dict[str, Any] = {
        "pixel_size": scan.geometry.pixel_size,
        "wavelength": scan.geometry.wavelength,
    }
    optics["defocus"] = options.defocus or 0.0
    if options.convergence is not None:
        return probes.electron_probe(scan.frame_shape, convergence=options.convergence, **optics)
    lengths = dict(
        zip(("diameter", "outer_zone_width", "beamstop"), options.zone_plate, strict=True)
    )
    return probes.zone_plate(scan.frame_shape, **lengths, **optics)


def prepare_scan(options: argparse.Namespace, model: Any, say: Callable[[str], None]) -> Scan:
    """Load, check, drop bad frames, orient, and put a probe on the device."""
    to_device, team = _mover(options.device), make_team(options.comm)
    loading: dict[str, Any] = {"lazy": options.mpi or "auto"}
    scan = load_scan(options.file, **(loading | given(options, LOADING)))
    say(f"{len(scan)} frames of {scan.shape[1]} x {scan.shape[2]} from {options.file}")
    diagnosis = diagnose(scan, comm=options.comm)
    for finding in diagnosis.findings:
        warnings.warn(finding, DataWarning, stacklevel=1)
    if 0 < len(diagnosis.good) < len(scan) and not options.keep_bad_frames:
        say(f"Dropped {len(scan) - len(diagnosis.good)} bad frame(s)")
        scan = scan[diagnosis.good]

    if (probe := _model_probe(scan, options)) is not None:
        scan = scan.with_probe(probe)
    if not model.refine_probe and (probe is not None or scan.probe is None):
        raise ValueError(
            "A guessed probe must be refined. Leave out --no-refine-probe, or use --probe."
        )
    if (orientation := options.orientation) == "auto":
        say("Trying the orientations")
        orientation = team.first(best_orientation(scan, model.n_jobs) if team.rank == 0 else None)
        say(f"Found --orientation={orientation}")
    if orientation is not None:
        scan = scan.oriented(orientation)
    probe = scan.probe
    if probe is None and model.warm_start:
        probe = model.probe_
    elif probe is None:
        say("Guessing a probe from the mean frame")
        probe = team.first(find_probe(scan, n_jobs=model.n_jobs) if team.rank == 0 else None)
    # Counts need no more than single precision, which is twice as fast.
    return scan.with_probe(to_device(np.asarray(probe, np.complex64)))
