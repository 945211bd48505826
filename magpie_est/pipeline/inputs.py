"""From the source and the options to a scan, as the user describes it."""

import logging
import os
from typing import Any, cast

from .. import probes
from ..arrays import HostArray, to_host
from ..estimators import MAGPIE, fitted
from ..io import load_result, load_scan
from ..io.load import is_loadable
from ..scan import Scan, access
from ..scan.join import joined
from .options import Options, Result, parts_of

log = logging.getLogger("magpie_est")


def _model_probe(scan: Scan, options: Options) -> HostArray | None:
    if options.zone_plate is None and options.convergence is None:
        if options.defocus is not None:
            raise ValueError("--defocus goes with --zone-plate or --convergence. Add one.")
        return None
    given = (options.zone_plate, options.convergence, options.loading.get("probe"))
    if sum(x is not None for x in given) > 1:
        raise ValueError("Use only one of --probe, --zone-plate and --convergence.")
    if not (scan.geometry and scan.geometry.wavelength and scan.geometry.pixel_size):
        raise ValueError("A model probe needs wavelength (or energy, or voltage) and pixel_size.")
    optics: dict[str, Any] = {
        "pixel_size": scan.geometry.pixel_size,
        "wavelength": scan.geometry.wavelength,
        "defocus": options.defocus or 0.0,
    }
    if options.convergence is not None:
        return probes.electron_probe(scan.frame_shape, convergence=options.convergence, **optics)
    names = ("diameter", "outer_zone_width", "beamstop")
    lengths = dict(zip(names, options.zone_plate or (), strict=True))
    return probes.zone_plate(scan.frame_shape, **lengths, **optics)


def as_model(result: Result) -> MAGPIE:
    model = load_result(result) if isinstance(result, str | os.PathLike) else result
    return cast(MAGPIE, fitted.checked(model))


def _opened(source: object, options: Options) -> Scan:
    """On the host, where all steps but the fit run."""
    if isinstance(source, Scan):
        scan, probe = access.on_host(source, single=False), options.loading.get("probe")
        return scan if probe is None else scan.with_probe(to_host(probe))
    if not is_loadable(source):
        raise TypeError(
            "source must be a path, an array of frames, a datacube or a Scan, or a list of them; "
            f"got {type(source).__name__}."
        )
    loading: dict[str, Any] = {"lazy": options.comm is not None or "auto"}
    scan = load_scan(source, **(loading | options.loading))
    name = source if isinstance(source, str | os.PathLike) else f"the {type(source).__name__}"
    log.info(f"{len(scan)} frames of {scan.shape[1]} x {scan.shape[2]} from {name}")
    # Counts need no more than single precision, which is faster.
    return scan if scan.probe is None else access.on_host(scan)


def open_scan(source: object, options: Options) -> Scan:
    scans = [_opened(part, options) for part in parts_of(source)]
    return with_model_probe(joined(scans) if len(scans) > 1 else scans[0], options)


def with_model_probe(scan: Scan, options: Options) -> Scan:
    if (probe := _model_probe(scan, options)) is not None:
        scan = scan.with_probe(probe)
    has_none = scan.probe is None and options.start is None and options.resume is None
    if not options.fitting.get("refine_probe", True) and (probe is not None or has_none):
        raise ValueError(
            "A guessed probe must be refined. Leave out --no-refine-probe, or use --probe."
        )
    return scan
