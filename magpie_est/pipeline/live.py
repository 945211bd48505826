"""Following a file or a folder that is still being written."""

import logging
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..estimators import MAGPIE
from ..io.load import load_growing
from ..scan import DataWarning, Scan, access
from . import cleaning
from .inputs import with_model_probe
from .job import Job
from .options import Options, sort_overrides
from .starting.search import search, write_down

log = logging.getLogger("magpie_est")
FIRST_FRAMES = 32  # enough to check the detector and to guess a probe
MOST_FIRST_FRAMES = 120  # more would only delay the first picture
FIRST_ROUND_FRAMES = 128  # until it is known how many can be fitted in a round
POLL_SECONDS = 0.2  # between looks at the growing file
ROUND_SECONDS = 1.0  # between its pictures


class Preview:
    """The image so far. The geometry is taken as it is until the scan is whole."""

    def __init__(self, first: Scan, options: Options) -> None:
        orientation = options.orientation if options.orientation != "auto" else None
        skip = (*options.skip, "geometry", "frames")
        options = replace(options, orientation=orientation, skip=skip, start=None, descan=False)
        job = cleaning.clean(Job.of(with_model_probe(first, options), options))
        if job.loaded.probe is None:  # a stored probe needs no trials, for which time is short
            job = write_down(search(job))
        self._record, self._probe = job.record, job.scan.probe
        own: dict[str, Any] = {"momentum": 0.0, "verbose": 0, "refine_positions": False}
        own["whole_object"] = False
        self.model, self._most = (
            MAGPIE(**options.defaults | options.fitting | own),
            FIRST_ROUND_FRAMES,
        )

    def add(self, scan: Scan, new: HostArray) -> None:
        """If frames come faster than they can be fitted, only some are shown."""
        self.model.set_params(max_iter=2 if 2 * len(new) < self._most else 1)
        if len(new) > self._most:
            new = new[np.linspace(0, len(new) - 1, self._most).astype(int)]
        start, some = time.monotonic(), self._record.applied(access.patch(scan, new))
        self.model.partial_fit(some.with_probe(self._probe))
        if len(new) >= FIRST_FRAMES:
            rate = len(new) * self.model.max_iter / (time.monotonic() - start)
            self._most = max(int(rate * ROUND_SECONDS), FIRST_FRAMES)


def follow(
    path: Path, overrides: dict[str, Any], show: Callable[[MAGPIE], None], *, idle: float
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
                    first = new[:MOST_FIRST_FRAMES]
                    preview = preview or Preview(access.patch(scan, first), options)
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
