"""Checks that turn what users pass into arrays of known shape, or say what is wrong."""

import math
from typing import Any

import numpy as np
from array_api_compat import device

from ..arrays import Array, HostArray, Shape, is_foreign, move, namespace, to_host
from .lazy import LazyFrames, is_stored


class DataWarning(UserWarning):
    """Something in the data was masked, clipped or assumed, or looks wrong."""


def as_numeric(name: str, value: Any) -> Array:
    """`value` as an array of its own library, or of NumPy if it has none."""
    if is_foreign(value):
        return value
    if np.ma.is_masked(value):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost. Pass plain arrays, with the "
            "good detector pixels marked by Scan(..., valid=~frames.mask)."
        )
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        may_be_path = array.dtype.kind in "US" and name in ("frames", "positions", "probe", "valid")
        hint = " Read files with load_scan." if may_be_path else ""
        raise TypeError(f"{name} must be an array of numbers; got {type(value).__name__}.{hint}")
    return array


def is_complex(x: Array) -> bool:
    if is_foreign(x):
        return namespace(x).isdtype(x.dtype, "complex floating")
    return np.dtype(x.dtype).kind == "c"


def check_together(name: str, array: Array, other_name: str, other: Array) -> None:
    """Refuse an array on a device that `other` is not on. Host arrays can be moved anywhere."""
    if not is_foreign(array):
        return
    if not (
        is_foreign(other)
        and namespace(array) is namespace(other)
        and device(array) == device(other)
    ):
        first, second = (
            f"{type(x).__module__.split('.')[0]} on {getattr(x, 'device', 'cpu')}"
            for x in (array, other)
        )
        raise TypeError(
            f"{name} ({first}) and {other_name} ({second}) mix array namespaces or devices. "
            f"Move {other_name} to where {name} is, or {name} to NumPy."
        )


def check_frames(value: Any) -> Array:
    """Intensities of shape (N, h, w), in the dtype that they came in."""
    frames = value if is_stored(value) else as_numeric("frames", value)
    shape = tuple(frames.shape)
    if 0 in shape:
        raise ValueError(f"frames has shape {shape}: there are no frames. Pass at least one.")
    if len(shape) not in (3, 4):
        raise ValueError(
            f"frames must have shape (N, h, w) or (ny, nx, h, w); got {shape}. "
            "For a single frame, pass frames[None]."
        )
    if is_complex(frames):
        raise TypeError("frames must be real intensities, not complex. Pass abs(wave) ** 2.")
    if is_stored(frames):
        if np.dtype(frames.dtype).kind not in "biuf":
            raise TypeError(f"frames must hold numbers; got dtype {frames.dtype}.")
        return LazyFrames.of(frames)
    if len(shape) == 3:
        return frames
    return namespace(frames).reshape(frames, (math.prod(shape[:2]), *shape[2:]))


def check_positions(value: Any, n_frames: int) -> HostArray:
    """A private (N, 2) copy in double precision, on the host where sweeps are scheduled."""
    positions = to_host(as_numeric("positions", value))
    if is_complex(positions):
        raise TypeError("positions must be real (row, column) pairs, not complex.")
    if positions.ndim == 3 and positions.shape[2] == 2:
        positions = positions.reshape(-1, 2)
    if positions.shape != (n_frames, 2):
        hint = " Pass positions.T." if positions.shape == (2, n_frames) else ""
        raise ValueError(
            f"positions must have shape ({n_frames}, 2), one (row, column) for each frame; "
            f"got {positions.shape}.{hint}"
        )
    positions = np.array(positions, dtype=np.float64, order="C")
    if (bad := np.flatnonzero(~(np.abs(positions) < 2.0**50).all(axis=1))).size:
        raise ValueError(
            f"positions must be finite numbers of pixels, but row {bad[0]} is "
            f"{positions[bad[0]]} ({bad.size} such rows). Correct them or drop those frames."
        )
    return positions


def as_finite_complex(name: str, value: Any) -> Array:
    """A finite complex array, in double precision only if `value` is."""
    array = as_numeric(name, value)
    xp = namespace(array)
    if is_foreign(array):
        double = array.dtype in (xp.float64, xp.complex128)
    else:
        double = array.dtype.kind in "fc" and array.real.dtype.itemsize >= 8
    array = xp.astype(array, xp.complex128 if double else xp.complex64, copy=False)
    if not bool(xp.all(xp.isfinite(array))):
        raise ValueError(f"{name} must be finite. Replace its NaN and infinite values.")
    return array


def check_probe(value: Any, window: Shape, frames: Array) -> Array:
    """A complex probe of shape (h, w) or (modes, h, w)."""
    probe = as_finite_complex("probe", value)
    if isinstance(value, list | tuple) and is_foreign(frames):
        probe = move(probe, frames)
    check_together("frames", frames, "probe", probe)
    if probe.ndim not in (2, 3) or tuple(probe.shape[-2:]) != window:
        raise ValueError(
            f"probe must have the frames' shape, {window} or (modes, {window[0]}, {window[1]}); "
            f"got {tuple(probe.shape)}. Crop or pad one to fit the other."
        )
    if not bool(namespace(probe).any(probe != 0)):
        raise ValueError("probe is all zero. Pass a real one, or a guess from magpie_est.probes.")
    return probe


def check_valid(value: Any, frames: Array) -> Array:
    """A boolean mask of shape (h, w) or (N, h, w), where the frames are."""
    shape = tuple(frames.shape)
    if is_stored(value) and isinstance(frames, LazyFrames) and len(value.shape) > 2:
        valid = LazyFrames.of(value)
    else:
        valid = as_numeric("valid", value)
        check_together("valid", valid, "frames", frames)
        xp = namespace(valid)
        if valid.dtype != xp.bool and not bool(xp.all((valid == 0) | (valid == 1))):
            raise ValueError(
                "valid must be true or 1 at good pixels and false or 0 elsewhere. "
                "For a mask of fault flags, pass mask == 0."
            )
        valid = xp.astype(valid, xp.bool, copy=False)
        if not bool(xp.any(valid)):
            raise ValueError("valid is false everywhere. It must be true at the good pixels.")
        if valid.ndim == 4:
            valid = xp.reshape(valid, (-1, *valid.shape[2:]))
    if tuple(valid.shape) not in (shape, shape[1:]):
        raise ValueError(f"valid must have shape {shape[1:]} or {shape}; got {tuple(valid.shape)}.")
    return move(valid, frames) if is_foreign(frames) else valid


def check_saturation(value: Any) -> float:
    level = to_host(as_numeric("saturation", value))
    if level.ndim or is_complex(level) or not level > 0:
        raise ValueError(f"saturation must be one positive count; got {value!r}.")
    return float(level)


def check_flux(value: Any, n_frames: int) -> HostArray:
    flux = to_host(as_numeric("flux", value)).ravel()
    if len(flux) != n_frames or is_complex(flux):
        raise ValueError(
            f"flux must have one number for each of {n_frames} frames; got {len(flux)}."
        )
    if not (np.isfinite(flux).all() and (flux >= 0).all() and flux.any()):
        raise ValueError("flux must be finite, not negative and not all zero. Or leave it out.")
    return flux.astype(np.float64)
