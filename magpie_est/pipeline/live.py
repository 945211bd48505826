"""Following a file or a folder that is still being written."""

import logging
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import to_host
from ..estimators import MAGPIE
from ..io.load import load_growing
from ..scan import DataWarning, Scan, access
from ..workflows.calibration import make_plan
from .inputs import mover, with_model_probe
from .options import Options, sort_overrides

log = logging.getLogger("magpie_est")
FIRST_FRAMES = 32  # enough to check the detector and to guess a probe
POLL_SECONDS = 0.2
ROUND_SECONDS = 1.0  # of fitting, from one picture to the next


class Preview:
    """The image so far. The geometry is taken as it is until the scan is whole."""

    def __init__(self, first: Scan, options: Options) -> None:
        parameters: dict[str, Any] = options.parameters | {
            "momentum": 0.0,
            "verbose": 0,
            "max_iter": 2,
        }
        parameters["refine_positions"] = False
        self._orientation = options.orientation if options.orientation != "auto" else None
        first = self._oriented(with_model_probe(first, options))
        # A stored probe needs no trial fits, for which there is little time.
        skip = {"geometry", "frames"} | ({"probe"} if first.probe is not None else set())
        plan = make_plan(first, parameters, skip | options.skip)
        self._treatment = plan.treatment
        self._probe = mover(options.device or "cpu")(to_host(plan.probe).astype(np.complex64))
        self.model, self._frames_per_second = MAGPIE(**parameters), 200.0

    def _oriented(self, scan: Scan) -> Scan:
        return scan.oriented(self._orientation) if self._orientation else scan

    def add(self, scan: Scan, new: np.ndarray[Any, Any]) -> None:
        """If frames come faster than they can be fitted, only some are shown."""
        most = max(int(self._frames_per_second * ROUND_SECONDS), FIRST_FRAMES)
        self.model.set_params(max_iter=2 if 2 * len(new) < most else 1)
        if len(new) > most:
            new = new[np.linspace(0, len(new) - 1, most).astype(int)]
        start, some = time.monotonic(), self._oriented(access.patch(scan, new))
        self.model.partial_fit(self._treatment.applied(some).with_probe(self._probe))
        if len(new) >= FIRST_FRAMES:
            self._frames_per_second = len(new) * self.model.max_iter / (time.monotonic() - start)


def follow(
    path: Path, overrides: dict[str, Any], show: Callable[[Any], None], *, idle: float
) -> tuple[Scan, dict[str, Any]]:
    """`show` a fit of the frames so far, until none is to come, or none came for `idle` s.

    Returns the scan, and the overrides that remain for its full fit.
    """
    options = sort_overrides(path, overrides)
    if options.comm is not None:
        raise ValueError("--follow runs in one process. Leave out --mpi.")
    preview, n_shown, n_seen, last_news = None, 0, 0, time.monotonic()
    log.info(f"Following {path}")
    while True:
        scan = problem = None  # closes the file, or HDF5 would not see it grow
        is_idle = time.monotonic() - last_news > idle
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                scan, expected = load_growing(path, options.loading)
                if len(scan) != n_seen:
                    n_seen, last_news, is_idle = len(scan), time.monotonic(), False
                elif len(scan) == expected:
                    break  # twice in a row, so its last frame is whole
                # The newest frame may be half written.
                new = np.arange(n_shown, len(scan) - 1)
                if len(new) >= (1 if preview else FIRST_FRAMES):
                    preview = preview or Preview(access.patch(scan, new[:200]), options)
                    preview.add(scan, new)
                    n_shown += len(new)
                    show(preview.model)
                    continue
        except (ValueError, OSError) as error:  # as a file is while its writer is at work
            problem = error
        if is_idle:
            break
        time.sleep(POLL_SECONDS)
    if problem is not None:
        raise problem
    scan, expected = load_growing(path, options.loading)
    if expected is not None and len(scan) < expected:
        message = (
            f"No frame came for {idle:g} s, so the scan ends at {len(scan)} of {expected} frames."
        )
        warnings.warn(message, DataWarning, stacklevel=1)
    if scan.probe is not None:
        scan = scan.with_probe(scan.probe.astype(np.complex64))
    return scan, {name: value for name, value in overrides.items() if name not in options.loading}
