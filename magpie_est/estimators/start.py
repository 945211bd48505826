"""Where a fit starts: the first object, the probe's scale and modes, and the background."""

import math
from typing import Any

import numpy as np
from array_api_compat import device

from ..arrays import Array, HostArray, abs2, copy, move, namespace, to_host
from ..engines import Workload
from ..physics import probe_refinement
from ..physics.projection import intensity
from ..physics.propagation import propagate, transfer_function
from ..scan import Geometry, access
from ..scan.checks import as_finite_complex, check_together
from ..solvers.dpc import dpc_phase
from ..solvers.sample import equal_slices
from ..state import State


def slice_gaps(n_slices: int, spacing: Any, geometry: Geometry | None) -> list[float]:
    """The distance from each slice to the next."""
    if n_slices == 1:
        return []
    try:
        gaps = np.broadcast_to(np.asarray(spacing, float), n_slices - 1)
    except (TypeError, ValueError):
        gaps = np.array([math.nan])
    if not ((gaps > 0) & (gaps < math.inf)).all():
        raise ValueError(
            f"n_slices={n_slices} needs slice_spacing: one positive length in metres, or one for "
            f"each of the {n_slices - 1} gap(s); got {spacing!r}."
        )
    if missing := [n for n in ("wavelength", "pixel_size") if not getattr(geometry, n, None)]:
        raise ValueError(
            f"The beam cannot be carried between slices: the scan lacks {' and '.join(missing)}. "
            "Give them in metres, to load_scan or in Scan(..., geometry=Geometry(...))."
        )
    return gaps.tolist()


def transmission(probe: Array, work: Workload) -> float:
    """That of the featureless object which gives the measured counts under this probe."""
    scan, statistics = work.scan, work.statistics
    transfer = transfer_function(scan.geometry, scan.frame_shape)
    frame = intensity(propagate(to_host(probe).astype(np.complex128), transfer))
    # Valid pixels may see next to none of a guess, as behind a beamstop.
    seen = np.vdot(frame, access.to_model_layout(scan, statistics.n_valid))
    return statistics.totals.sum() / max(seen, 1e-3 * frame.sum() * len(statistics.totals))


def _from_data(init: str, work: Workload, probe: Array, n_slices: int, scaled: bool) -> HostArray:
    phase = np.zeros(work.canvas.shape, np.float32)
    if not access.is_near_field(work.scan):
        if work.statistics.totals.any():
            phase = dpc_phase(work, probe)
    elif init == "dpc":
        raise ValueError("init='dpc' holds in the far field only. Use init='auto' or None.")
    magnitude = math.sqrt(transmission(probe, work)) if scaled else 1.0
    one = np.exp(1j / n_slices * phase)
    one *= magnitude ** (1 / n_slices)
    return np.broadcast_to(one, (n_slices, *one.shape))


def first_object(
    init: Any, work: Workload, probe: Array, *, n_slices: int = 1, scaled: bool = True
) -> Array:
    """This process's part of the starting slices. If `scaled`, "dpc" matches the counts."""
    if init is None:
        shape = (n_slices, *work.canvas.shape)
        return namespace(probe).ones(shape, dtype=probe.dtype, device=device(probe))
    if isinstance(init, str):
        return copy(move(_from_data(init, work, probe, n_slices, scaled), probe, probe.dtype))
    init, whole = as_finite_complex("init", init), access.canvas(work.scan)
    check_together("init", init, "probe", probe)
    if tuple(init.shape) not in (whole.shape, (n_slices, *whole.shape)):
        raise ValueError(
            f"init must have the object's shape, {whole.shape}; got {tuple(init.shape)}. "
            "To fit an object of that shape, pass Scan(..., object_shape=init.shape)."
        )
    part = move(init[(..., *whole.slices(work.canvas))], probe, probe.dtype)
    return copy(part) if part.ndim == 3 else equal_slices(part, n_slices)


def set_modes(state: State, n_modes: int | None, *, refined: bool) -> None:
    if n_modes is None or n_modes == (own := state.probe.shape[0]):
        return
    if not refined:
        raise ValueError(
            f"n_probe_modes={n_modes}, but the fixed probe has {own}. "
            "Set refine_probe=True, or leave n_probe_modes at None."
        )
    state.probe = probe_refinement.with_modes(state.probe, int(n_modes))
    state.phases = state.previous_probe = None


def scale_probe(state: State, work: Workload) -> None:
    """Scale the probe to the data, and note the power and the centre to hold it to."""
    own = np.array([float(namespace(state.object).mean(abs2(state.image))), 1.0])
    total, count = work.sum(own)
    needed = transmission(state.probe, work)
    if state.background is not None:
        seen = access.to_model_layout(work.scan, work.statistics.n_valid)
        needed *= max(1 - np.vdot(seen, state.background) / work.statistics.totals.sum(), 0.01)
    state.probe = state.probe * math.sqrt(needed / (total / count or 1.0))
    state.probe_power = float(probe_refinement.power(state.probe))
    state.probe_centre = to_host(probe_refinement.centroid(state.probe))


def first_background(work: Workload) -> HostArray:
    """Most of what the darkest pixels count. From 0 it could hardly rise, the model being dark."""
    statistics = work.statistics
    darkest = np.percentile(statistics.mean_frame[statistics.n_valid > 0], 10)
    return np.full(work.scan.frame_shape, 0.8 * darkest)
