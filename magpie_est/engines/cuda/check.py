"""The kernels are compared with the array engine on each card, before they see a user's scan."""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...arrays import Array, HostArray, Shape, move, to_host
from ...multigrid import max_levels
from ...scan import Scan, access
from ...state import State
from ..engine import Engine, SweepRule
from ..portable import PortableEngine
from ..workload import Workload
from .kernels import Kernels

TOLERANCE = 1e-3  # rounding gives a hundredth of it
BUDGET = 2**28
PAPERS = SweepRule(step=1.0, alpha=0.1, coherent=True)
BLIND = SweepRule(0.7, 0.5, gated=True, poisson=True, probe_step=1.0, refine_positions=True)
_failed: set[int] = set()  # the devices of which the user has been warned


def _problem(like: Array, modes: int, *, blind: bool) -> tuple[Workload, State]:
    """Five frames of random numbers, of which the last two overlap no other."""
    rng, window = np.random.default_rng(0), like.shape[-2:]
    steps = np.array([[0, 0], [0.3, 0.1], [0.1, 0.4], [1.4, 0], [0, 1.5]]) * window
    positions = np.rint(steps) + blind * rng.uniform(0, 0.4, steps.shape)
    frames = np.prod(window) * rng.exponential(modes, (len(steps), *window))
    saturation = float(np.quantile(frames, 0.8)) if blind else None
    valid = rng.random(window) > 0.05 * blind
    scan = Scan(frames, positions, valid=valid, saturation=saturation, dc="corner")
    canvas = access.canvas(scan)
    slices, probe = (
        move(np.exp(rng.normal(0, 0.3, shape) + 2j * rng.normal(size=shape)), like, like.dtype)
        for shape in ((1, *canvas.shape), (modes, *window))
    )
    gains = rng.uniform(0.5, 1.5, len(scan)) if blind else None
    state = State(canvas=canvas, object=slices, probe=probe, positions=positions, gains=gains)
    return Workload(scan), state


def _results(engine: Engine, start: State, rule: SweepRule) -> dict[str, HostArray]:
    outcome = engine.sweep(state := start.copy(), rule)
    found = {name: x for name, x in outcome._asdict().items() if isinstance(x, np.ndarray)}
    found["object"] = to_host(state.object - start.object)
    found["probe"] = to_host(state.probe - start.probe)
    return found | {"criterion": np.array(outcome.measures.criterion)}


def differences(kernels: Kernels, like: Array) -> dict[str, float]:
    """Of each result of two short sweeps, which use every kernel, over its size."""
    from .engine import CudaEngine

    found: dict[str, float] = {}
    for rule, modes, batch_size in ((PAPERS, 1, None), (BLIND, 2, 4)):
        work, state = _problem(like, modes, blind=rule is BLIND)
        rule = replace(rule, n_levels=max_levels(like.shape), moments=rule is BLIND)
        arguments = work, state, BUDGET, batch_size
        expected = _results(PortableEngine(*arguments), state, rule)
        for name, x in _results(CudaEngine(*arguments, kernels), state, rule).items():
            error = np.linalg.norm(x - expected[name]) / (np.linalg.norm(expected[name]) or 1)
            found[name] = max(found.get(name, 0), float(np.nan_to_num(error, nan=np.inf)))
    return found


@cache
def checked(device: int, window: Shape, dtype: Any) -> tuple[Kernels | None, str]:
    """The kernels if they pass, and what the check found."""
    import cupy

    try:
        with cupy.cuda.Device(device), np.errstate(all="ignore"):
            kernels = Kernels(window, np.finfo(dtype).dtype.type)
            found = differences(kernels, cupy.empty(window, dtype))
    except MemoryError:  # which may pass, and must not be remembered as a failure
        raise
    except Exception as error:  # a compiler, a driver and cuFFT each have errors of their own
        return None, f"failed to compile or run ({type(error).__name__}: {str(error).strip()})"
    if found[worst := max(found, key=found.__getitem__)] > TOLERANCE:
        return None, f"differ from the array engine by {found[worst]:.2g} in the {worst}"
    return kernels, f"agree with the array engine to {found[worst]:.1g}"


def kernels_for(probe: Array) -> Kernels | None:
    """None if the array engine has to do the work."""
    device, (height, width) = probe.device.id, probe.shape[-2:]
    try:
        kernels, finding = checked(device, (height, width), probe.dtype)
    except MemoryError:
        return None
    if kernels is None and device not in _failed:
        _failed.add(device)
        warnings.warn(
            f"The CUDA kernels {finding} on GPU {device}. The array engine takes their place, "
            "which is slower. Please report this, with the output of `magpie doctor`.",
            RuntimeWarning,
            stacklevel=2,
        )
    return kernels
