"""What the other packages need of a `Scan`, and users do not."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array, HostArray, is_foreign, move, to_host
from .canvas import Canvas
from .lazy import LazyFrames
from .scan import Scan
from .statistics import Statistics, lit_frames

ELECTRON_WAVELENGTH = 1.3e-11  # metres; it is an electron's at 9 kV, and a photon's at 95 keV


def canvas(scan: Scan) -> Canvas:
    return scan._canvas


def statistics(scan: Scan) -> Statistics:
    """From one pass over the frames, which is made once."""
    return scan._statistics


def with_statistics(scan: Scan, known: Statistics) -> Scan:
    return changed(scan, _statistics=known)


def keeping(scan: Scan) -> Scan:
    """The same scan, whose copies share what is computed from its frames, such as amplitudes."""
    return changed(scan, _kept={})


def kept(scan: Scan) -> dict[object, Any]:
    """What has been computed from the frames. A scan that is not `keeping` gets an empty store."""
    return vars(scan).get("_kept", {})


def is_electrons(scan: Scan) -> bool:
    wavelength = scan.geometry and scan.geometry.wavelength
    return bool(wavelength and wavelength < ELECTRON_WAVELENGTH)


def known_noise(scan: Scan) -> tuple[float, float, float] | None:
    return scan._noise


def with_noise(scan: Scan, noise: tuple[float, float, float]) -> Scan:
    return changed(scan, _noise=noise)


def known_turn(scan: Scan) -> HostArray | None:
    """The map from the scan's own axes to its positions, if the user has given it."""
    return scan._known_turn


def with_known_turn(scan: Scan, turn: HostArray | None) -> Scan:
    return changed(scan, _known_turn=turn)


def parts(scan: Scan) -> HostArray:
    """For each frame, the number of the scan that it had before several were joined."""
    return scan._parts


def treatments(scan: Scan) -> tuple[str, ...]:
    return scan._treatments


def treated(scan: Scan, name: str) -> Scan:
    return changed(scan, _treatments=(*scan._treatments, name))


def is_lazy(scan: Scan) -> bool:
    return isinstance(scan.frames, LazyFrames)


def is_near_field(scan: Scan) -> bool:
    return scan.geometry is not None and scan.geometry.near_field


def is_centered(scan: Scan) -> bool:
    """Whether frames differ from the model's layout by an fftshift."""
    return scan.dc == "center" and not is_near_field(scan)


def to_model_layout(scan: Scan, frames: HostArray) -> HostArray:
    return np.fft.ifftshift(frames, axes=(-2, -1)) if is_centered(scan) else frames


def to_stored_layout(scan: Scan, frames: HostArray) -> HostArray:
    return np.fft.fftshift(frames, axes=(-2, -1)) if is_centered(scan) else frames


def read(
    scan: Scan, indices: HostArray, *, double: bool = False
) -> Iterator[tuple[Array, Array | None]]:
    """Floating-point counts and their mask (None for all valid), a few frames at a time."""
    return scan._read(indices, double=double)


def changed(scan: Scan, **attributes: Any) -> Scan:
    """The same scan with other attributes, unchecked. The frames are shared."""
    scan = copy.copy(scan)
    if {"frames", "valid", "set_aside"} & set(attributes):
        vars(scan).pop("_statistics", None)
    if {"frames", "valid", "set_aside", "saturation", "dc"} & set(attributes):
        vars(scan).pop("_kept", None)
    vars(scan).update(attributes)
    return scan


def selected(scan: Scan, rows: HostArray, **attributes: Any) -> Scan:
    """Some frames with other attributes, which must replace `frames` and `valid`."""
    stand_in = np.zeros((len(scan), 1, 1), bool)  # spares the copy of frames that are replaced
    return changed(changed(scan, frames=stand_in, valid=None)[rows], **attributes)


def on_canvas(scan: Scan, part: Canvas) -> Scan:
    return changed(scan, _canvas=part)


def moved(scan: Scan, positions: HostArray) -> Scan:
    """The same frames at other positions, unchecked, on their bounding box."""
    return changed(scan, positions=positions, _canvas=Canvas.around(positions, scan.frame_shape))


def masked(scan: Scan, keep: HostArray) -> Scan:
    """The same scan, valid only where `keep` is true as well."""
    if isinstance(scan.valid, LazyFrames):
        return changed(scan, valid=scan.valid.then(lambda valid, _: ((valid != 0) & keep, None)))
    keep = keep if is_lazy(scan) else move(keep, scan.frames)
    return changed(scan, valid=keep if scan.valid is None else keep & scan.valid)


def _without_hits(
    hits: HostArray, frames: HostArray, indices: HostArray
) -> tuple[HostArray, HostArray | None]:
    """A step of `LazyFrames`. Each of the `hits` is a stored frame's index and a flat pixel."""
    here = hits[np.isin(hits[:, 0], indices)]
    if not len(here):
        return frames, None
    rows, columns = np.nonzero(indices[:, None] == here[:, 0])
    valid = np.ones(frames.shape, bool)
    valid.reshape(len(frames), -1)[rows, here[columns, 1]] = False
    return frames, valid


def without_pixels(scan: Scan, frames: HostArray, pixels: HostArray) -> Scan:
    """The same scan, in which each of these flat pixels is masked in one of these frames."""
    if is_lazy(scan):
        hits = np.c_[scan.frames.stored_indices(frames), pixels]
        return changed(scan, frames=scan.frames.then(partial(_without_hits, hits)))
    keep = np.ones(scan.shape, bool)
    keep.reshape(len(scan), -1)[frames, pixels] = False
    return masked(scan, keep)


def without_frames(scan: Scan, indices: HostArray) -> Scan:
    """The same scan, in which these frames keep their places but constrain nothing."""
    set_aside = scan.set_aside.copy()
    set_aside[indices] = True
    return changed(scan, set_aside=set_aside)


def patch(scan: Scan, indices: HostArray) -> Scan:
    """Some frames, in memory and on their own bounding box."""
    some = scan[indices]
    some._canvas, some._warned = Canvas.around(some.positions, scan.frame_shape), True
    if is_lazy(some):
        pieces = list(read(some, np.arange(len(some))))
        some.frames, some.valid = np.concatenate([counts for counts, _ in pieces]), None
        if any(valid is not None for _, valid in pieces):
            masks = [np.broadcast_to(True if v is None else v, c.shape) for c, v in pieces]
            some.valid = np.concatenate(masks)
    return some


def middle_frames(scan: Scan, count: int, middle: HostArray | None = None) -> HostArray:
    """The usable frames nearest the middle. Unlike a random choice, they keep their overlap."""
    usable = np.flatnonzero(~scan.set_aside)
    middle = np.median(scan.positions[usable], axis=0) if middle is None else middle
    offsets = scan.positions[usable] - middle
    return np.sort(usable[np.argsort(np.abs(offsets).max(axis=1), kind="stable")[:count]])


def lit_middle(scan: Scan) -> HostArray:
    """The median position of the frames that have light."""
    is_lit = lit_frames(statistics(scan).totals)
    return np.median(scan.positions[is_lit if is_lit.any() else ~scan.set_aside], axis=0)


def with_file_pixels(scan: Scan, places: HostArray) -> Scan:
    """`places` has the axes (row, column, pixels in its bin, 2)."""
    return changed(scan, _file_pixels=places)


def file_pixels(scan: Scan, mask: HostArray) -> HostArray:
    """The (row, column) in the file's frames of the pixels that `mask` marks."""
    places = scan._file_pixels
    return np.argwhere(mask) if places is None else places[mask].reshape(-1, 2).astype(np.int64)


def on_host(scan: Scan, *, single: bool = True) -> Scan:
    """The same scan in NumPy arrays, by default with its probe in single precision."""
    arrays = {name: getattr(scan, name) for name in ("frames", "valid")}
    arrays = {name: to_host(x) for name, x in arrays.items() if is_foreign(x)}
    probe = None if scan.probe is None else to_host(scan.probe)
    probe = probe.astype(np.complex64) if single and probe is not None else probe
    return changed(scan, probe=probe, **arrays)
