"""Sorting the overrides of `reconstruct` by the step that each one belongs to."""

import difflib
import inspect
import math
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from numbers import Real
from typing import Any

import joblib
import numpy as np

from ..arrays import Array, HostArray, is_foreign, move, running_on
from ..engines.devices import mover
from ..estimators import MAGPIE, Retriever
from ..estimators.fitted import check_parameters
from ..io import load_scan
from ..io.load import is_loadable
from .effort import EFFORTS

Result = Retriever | str | os.PathLike[str]
SKIPPABLE = ("detector", "frames", "probe", "geometry", "grid")
MAX_THREADS = 8  # more wait for each other
# What gives the best image soonest. The estimator's own defaults are the paper's.
DEFAULTS: dict[str, Any] = {
    "alpha": "auto",
    "init": "auto",
    "refine_probe": True,
    "momentum": 0.8,
    "whole_object": True,
    "random_state": 0,
    "memory_budget": 96 * 2**20,  # its fit keeps several copies of the object as well
}


class _Unset:
    """The default of a keyword that is left to the pipeline. None would be a choice."""

    def __repr__(self) -> str:
        return "<unset>"


UNSET: Any = _Unset()


@dataclass
class Options:
    loading: dict[str, Any] = field(default_factory=dict)
    fitting: dict[str, Any] = field(default_factory=dict)
    skip: tuple[str, ...] = ()
    effort: str | None = None  # None is standard, or that of the job which is resumed
    orientation: str | None = None
    descan: bool = False
    detector_gain: float | None = None
    read_noise: float | None = None
    zone_plate: Sequence[float] | None = None
    convergence: float | None = None
    defocus: float | None = None
    start: Result | None = None
    calibration: Result | None = None
    resume: Result | None = None
    device: str | None = None
    comm: Any = None  # mpi4py is optional
    like: Array | None = None  # an array of the source that is on a device
    gathers_everywhere: bool = True  # or else only the first MPI rank gets the whole image

    @cached_property
    def to_device(self) -> Callable[[HostArray], Array] | None:
        """What puts a probe where the fit is to run."""
        if self.device is not None:
            return mover(self.device, self.comm)
        return None if self.like is None else partial(move, like=self.like)

    def running(self) -> AbstractContextManager[Any]:
        """On that device, which is thus known to work before any time is spent."""
        return running_on(self.to_device and self.to_device(np.zeros(1, np.float32)))

    @property
    def defaults(self) -> dict[str, Any]:
        """The estimator's parameters, before any evidence and the user's own."""
        threads = 1 if self.comm is not None else min(joblib.cpu_count(), MAX_THREADS)
        own_step = {"alpha": 1.0} if self.fitting.get("regularization") is not None else {}
        return DEFAULTS | own_step | {"n_jobs": threads}


def check_skip(skip: str | Iterable[str] | None) -> tuple[str, ...]:
    names = {skip} if isinstance(skip, str) else set(skip or ())
    if unknown := names - {*SKIPPABLE, "all"}:
        raise ValueError(f"skip has {sorted(unknown)}; choose from {', '.join(SKIPPABLE)} and all.")
    return SKIPPABLE if "all" in names else tuple(sorted(names))


def parts_of(source: object) -> Sequence[object]:
    """The scans that are to be joined, or the only one."""
    return source if isinstance(source, list | tuple) and source else [source]


def keywords() -> tuple[set[str], set[str], set[str]]:
    """The names that `reconstruct` takes: for loading, for the estimator, and its own."""
    loading = set(inspect.signature(load_scan).parameters) - {"path"}
    fitting = set(MAGPIE().get_params()) - {"warm_start", "overlap_ratio", "prior"}
    own = {f.name for f in fields(Options)} - {"loading", "fitting", "like", "gathers_everywhere"}
    return loading, fitting, own


def sort_overrides(source: object, overrides: dict[str, Any]) -> Options:
    loading, fitting, own = keywords()
    if unknown := sorted(set(overrides) - loading - fitting - own):
        close = difflib.get_close_matches(unknown[0], loading | fitting | own, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else "See help(reconstruct)."
        raise TypeError(f"reconstruct has no option {unknown[0]!r}. {hint}")

    def some(names: set[str]) -> dict[str, Any]:
        return {name: value for name, value in overrides.items() if name in names}

    options = Options(some(loading), some(fitting), **some(own))
    held = (getattr(part, name, None) for part in parts_of(source) for name in ("probe", "frames"))
    options.like = next(filter(is_foreign, (overrides.get("probe"), *held)), None)
    are_files = all(map(is_loadable, parts_of(source)))
    if not are_files and (extra := set(options.loading) - {"probe"}):
        raise TypeError(
            f"{', '.join(sorted(extra))} apply to a file or an array. Give them to Scan."
        )
    for name in ("detector_gain", "read_noise"):
        value = getattr(options, name)
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
            raise ValueError(f"{name} must be 0 or more, in the frames' unit; got {value!r}.")
    if options.effort not in (None, *EFFORTS):
        raise ValueError(f"effort must be one of {', '.join(EFFORTS)}; got {options.effort!r}.")
    options.skip = check_skip(options.skip)
    check_parameters(MAGPIE(**(options.defaults | options.fitting)))
    return options
