"""Sorting the overrides of `reconstruct` by the step that each one belongs to."""

import difflib
import inspect
import os
from dataclasses import dataclass, field, fields
from typing import Any

import joblib

from ..estimators import MAGPIE
from ..estimators.fitted import check_parameters
from ..io import load_scan
from ..workflows.calibration import check_steps

# What gives the best image soonest. The estimator's own defaults are the paper's.
DEFAULTS = {
    "alpha": "auto",
    "init": "auto",
    "refine_probe": True,
    "momentum": 0.8,
    "random_state": 0,
}
MAX_THREADS = 8


@dataclass
class Options:
    loading: dict[str, Any] = field(default_factory=dict)
    fitting: dict[str, Any] = field(default_factory=dict)
    skip: Any = ()
    orientation: str | None = None
    descan: bool = False
    zone_plate: Any = None
    convergence: float | None = None
    defocus: float | None = None
    start: Any = None
    resume: Any = None
    device: str | None = None
    comm: Any = None

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimator's, before any evidence."""
        threads = 1 if self.comm is not None else min(joblib.cpu_count(), MAX_THREADS)
        own_step = {"alpha": 1.0} if self.fitting.get("regularization") is not None else {}
        return DEFAULTS | own_step | {"n_jobs": threads} | self.fitting


def sort_overrides(source: Any, overrides: dict[str, Any]) -> Options:
    loading = set(inspect.signature(load_scan).parameters) - {"path"}
    fitting = set(MAGPIE().get_params()) - {"warm_start", "overlap_ratio"}
    own = {f.name for f in fields(Options)} - {"loading", "fitting"}
    if unknown := sorted(set(overrides) - loading - fitting - own):
        close = difflib.get_close_matches(unknown[0], loading | fitting | own, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "See help(reconstruct)."
        raise TypeError(f"reconstruct has no option {unknown[0]!r}. {hint}")

    def some(names: set[str]) -> dict[str, Any]:
        return {name: value for name, value in overrides.items() if name in names}

    options = Options(some(loading), some(fitting), **some(own))
    if not isinstance(source, str | os.PathLike) and (extra := set(options.loading) - {"probe"}):
        raise TypeError(
            f"{', '.join(sorted(extra))} apply to a file, but source is none. Give them to Scan."
        )
    options.skip = check_steps(options.skip)
    check_parameters(MAGPIE(**options.parameters))
    return options
