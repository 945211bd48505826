"""One experiment: frames, positions and what else is known of it."""

import copy
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import array_api_compat.numpy
import numpy as np

from ..arrays import (
    Array,
    HostArray,
    Shape,
    is_foreign,
    move,
    namespace,
    on_their_device,
    running_on,
    to_host,
)
from .canvas import MAX_OBJECT_PIXELS, Canvas, choose_canvas
from .checks import (
    DataWarning,
    check_flux,
    check_frames,
    check_positions,
    check_probe,
    check_saturation,
    check_valid,
)
from .geometry import Geometry, for_frames
from .lazy import LazyFrames
from .statistics import PIXELS_PER_READ, Statistics, locate_dc, summarise

FRAMES_TO_LOCATE_DC = 16
# The new (row, column) in terms of the old (y, x). Each case's point reflection is four later.
ORIENTATIONS = ("+y+x", "+y-x", "+x+y", "+x-y", "-y-x", "-y+x", "-x-y", "-x+y")


def _take(stack: Array, indices: HostArray) -> Array:
    if is_foreign(stack):
        return namespace(stack).take(stack, move(indices, stack), axis=0)
    return stack[indices]


class Scan:
    """One ptychographic experiment, validated.

    ``len(scan)`` counts the frames and ``scan[indices]`` selects some. A selection keeps its
    parent's canvas, so scikit-learn can split a scan into folds.

    Parameters
    ----------
    frames : array of shape (N, h, w) or (ny, nx, h, w)
        Measured intensities. A memory map, or an h5py, Zarr or Dask array, stays where it is
        and is streamed; its values are checked on first use.
    positions : array of shape (N, 2)
        (row, column) of each window's top-left corner, in object pixels. They may be
        fractional, negative or far from zero.
    probe : array of shape (h, w) or (modes, h, w), optional
        The illumination. Fits take its precision and run on its device.
    valid : bool array of shape (h, w) or (N, h, w), optional
        True at good detector pixels. The others constrain nothing and count in no metric.
    dc : {"auto", "corner", "center"}, default "auto"
        Where a frame has the undiffracted beam: at ``[0, 0]`` or at ``[h // 2, w // 2]``.
    object_shape : (int, int), optional
        With it, positions index an object of this shape. Without it, the object is the
        bounding box of the windows.
    geometry : Geometry, optional
        Physical lengths, for the near field and for scale bars.
    saturation : float, optional
        The count at which the detector clips. A pixel that reaches it is a lower bound.
    flux : array of shape (N,), optional
        A monitor of the incoming beam, in any unit. Refined gains start from it.
    max_object_pixels : int, default 2**28
        A larger object is refused, as the mark of positions in the wrong unit.

    Attributes
    ----------
    frames, positions, probe, valid, dc, object_shape, geometry, saturation, flux
        As above, with ``dc`` and ``object_shape`` resolved. `positions` is a NumPy array.
    frame_numbers : int ndarray of shape (N,)
        Each frame's number in the file or the array that it came from.
    set_aside : bool ndarray of shape (N,)
        True for frames that keep their place but constrain nothing.
    corrections : tuple of str
        A sentence for each thing that `calibrate` has changed.
    file_format : str
        What `load_scan` read it from; empty for a scan that was made directly.

    Examples
    --------
    >>> import numpy as np
    >>> scan = Scan(np.ones((3, 8, 8)), [[-2, 0], [2, 0], [2, 4]], dc="corner")
    >>> scan.object_shape, scan.origin, scan[:1].object_shape
    ((12, 12), (-2, 0), (12, 12))
    """

    @on_their_device
    def __init__(
        self,
        frames: Any,
        positions: Any,
        *,
        probe: Any = None,
        valid: Any = None,
        dc: str = "auto",
        object_shape: Shape | None = None,
        geometry: Geometry | None = None,
        saturation: float | None = None,
        flux: Any = None,
        max_object_pixels: int = MAX_OBJECT_PIXELS,
    ) -> None:
        if not isinstance(dc, str) or dc not in ("auto", "corner", "center"):
            raise ValueError(f"dc must be 'auto', 'corner' or 'center'; got {dc!r}.")
        if not isinstance(geometry, Geometry | None):
            raise TypeError(f"geometry must be a Geometry; got {type(geometry).__name__}.")
        self.frames = check_frames(frames)
        self.positions = check_positions(positions, len(self))
        window = self.frame_shape
        self._canvas = choose_canvas(self.positions, window, object_shape, max_object_pixels)
        self.probe = None if probe is None else check_probe(probe, window, self.frames)
        self.valid = None if valid is None else check_valid(valid, self.frames)
        self.geometry = None if geometry is None else for_frames(geometry, window)
        self.saturation = None if saturation is None else check_saturation(saturation)
        self.flux = None if flux is None else check_flux(flux, len(self))
        self.frame_numbers, self.set_aside = np.arange(len(self)), np.zeros(len(self), bool)
        self.corrections: tuple[str, ...] = ()
        self._file_pixels: HostArray | None = None  # (h, w, n, 2), where the loader moved them
        self._known_turn: HostArray | None = None  # the map that the loader gave the positions
        self._noise: tuple[float, float, float] | None = None  # as `noise.Noise`, once known
        self._parts = np.zeros(len(self), int)  # for each frame, which of some joined scans had it
        self._treatments: tuple[str, ...] = ()  # of the frames, which must not be repeated
        self._warned, self.file_format = False, ""
        if not self._is_lazy:
            _ = self._statistics
        self.dc = self._locate_dc() if dc == "auto" else dc

    @property
    def shape(self) -> tuple[int, ...]:
        """(N, h, w)."""
        return tuple(self.frames.shape)

    @property
    def frame_shape(self) -> Shape:
        """(h, w)."""
        return self.shape[1], self.shape[2]

    @property
    def object_shape(self) -> Shape:
        """The shape of the object that a fit returns."""
        return self._canvas.shape

    @property
    def origin(self) -> Shape:
        """The position of the object's pixel [0, 0]."""
        return self._canvas.origin

    @on_their_device
    def with_probe(self, probe: Any) -> "Scan":
        """The same scan with another probe. The frames are shared, not copied."""
        scan = copy.copy(self)
        scan.probe = None if probe is None else check_probe(probe, self.frame_shape, self.frames)
        return scan

    def with_positions(self, positions: Any) -> "Scan":
        """The same scan with other positions, on their bounding box. The frames are shared."""
        scan = copy.copy(self)
        scan.positions = check_positions(positions, len(self))
        limit = max(MAX_OBJECT_PIXELS, 2 * self.object_shape[0] * self.object_shape[1])
        scan._canvas = choose_canvas(scan.positions, self.frame_shape, None, limit)
        return scan

    @on_their_device
    def with_result(self, model: Any) -> "Scan":
        """The same scan with a fitted estimator's probe and positions, on that fit's canvas.

        A new fit can then start from ``init=model.reconstruction_``.
        """
        if not hasattr(model, "probe_"):
            raise TypeError(
                f"model must be an estimator that has been fitted; got {type(model).__name__}."
            )
        scan = self.with_probe(model.probe_)
        scan.positions = check_positions(model.positions_, len(self))
        scan._canvas = Canvas(tuple(model.origin_), tuple(model.reconstruction_.shape))
        return scan

    def oriented(self, orientation: str) -> "Scan":
        """The same scan with its position axes swapped or mirrored.

        `orientation` gives the new row and column in terms of the old row, y, and column, x:
        "+y+x" changes nothing, "+x+y" swaps them and "+y-x" mirrors the columns.
        """
        if orientation not in ORIENTATIONS:
            raise ValueError(
                f"orientation must be one of {' '.join(ORIENTATIONS)}; got {orientation!r}."
            )
        if orientation == ORIENTATIONS[0]:
            return self
        # Motors move in metres, so a swap must allow for pixels that are not square.
        pitch = np.array((self.geometry and self.geometry.pixel_size) or (1.0, 1.0))
        axes = ["yx".index(orientation[1]), "yx".index(orientation[3])]
        signs = [float(orientation[0] + "1"), float(orientation[2] + "1")]
        return self.with_positions(self.positions[:, axes] * (signs * pitch[axes] / pitch))

    def __len__(self) -> int:
        return self.shape[0]

    @on_their_device
    def __getitem__(self, key: Any) -> "Scan":
        if isinstance(key, tuple):
            if len(key) != 2 or key[1] is not Ellipsis:
                raise IndexError("A Scan is indexed by frame only. For pixels, use scan.frames.")
            key = key[0]
        indices = np.atleast_1d(np.arange(len(self))[to_host(key) if is_foreign(key) else key])
        if indices.ndim != 1 or not indices.size:
            raise ValueError("The index must select at least one frame, along one axis.")

        def select(stack: Array) -> Array:
            return stack.select(indices) if isinstance(stack, LazyFrames) else _take(stack, indices)

        subset = copy.copy(self)
        vars(subset).pop("_statistics", None)
        vars(subset).pop("_kept", None)
        subset.frames, subset.positions = select(self.frames), self.positions[indices]
        subset.frame_numbers = self.frame_numbers[indices]
        subset.set_aside, subset._parts = self.set_aside[indices], self._parts[indices]
        subset.flux = None if self.flux is None else self.flux[indices]
        if self.valid is not None and self.valid.ndim == 3:
            subset.valid = select(self.valid)
        return subset

    def __repr__(self) -> str:
        probe = None if self.probe is None else tuple(self.probe.shape)
        return (
            f"Scan(frames={self.shape}, object={self.object_shape}, probe={probe}, dc={self.dc!r})"
        )

    def _repr_html_(self) -> str:
        from .overview import scan_html  # which imports this module

        with running_on(self):
            return scan_html(self)

    # With array-API dispatch on, scikit-learn builds fold indices in this namespace and on this
    # device, then calls `take`. Indices belong on the host, wherever the frames are.
    device = "cpu"

    def __array_namespace__(self, *, api_version: str | None = None) -> Any:
        return array_api_compat.numpy

    def take(self, indices: Any, axis: int = 0, **_: Any) -> "Scan":
        """The same as ``scan[indices]``, under the name that the array API uses."""
        if axis != 0:
            raise IndexError("A Scan is indexed by frame only: axis must be 0.")
        return self[indices]

    @property
    def _is_lazy(self) -> bool:
        return isinstance(self.frames, LazyFrames)

    def _read(self, indices: HostArray, *, double: bool) -> Iterator[tuple[Array, Array | None]]:
        """Floating-point counts and their mask (None for all valid), a few frames at a time."""
        size = max(1, PIXELS_PER_READ // (self.shape[1] * self.shape[2]))
        if self._is_lazy:
            size = self.frames.frames_per_read(PIXELS_PER_READ)
        for start in range(0, len(indices), size):
            some = indices[start : start + size]
            counts, gaps = (
                self.frames.read(some) if self._is_lazy else (_take(self.frames, some), None)
            )
            valid = self.valid
            if valid is not None and valid.ndim == 3:
                valid = _take(valid, some)
                valid = valid.astype(bool) if isinstance(self.valid, LazyFrames) else valid
            if gaps is not None:
                valid = gaps if valid is None else valid & gaps
            if (aside := self.set_aside[some]).any():
                kept = move(np.broadcast_to(~aside[:, None, None], counts.shape), counts)
                valid = kept if valid is None else valid & kept
            xp = namespace(counts)
            yield xp.astype(counts, xp.float64 if double else xp.float32, copy=False), valid

    @on_their_device
    def _summarise(self, indices: HostArray) -> Statistics:
        return summarise(self._read(indices, double="float64" in str(self.frames.dtype)))

    @cached_property
    def _statistics(self) -> Statistics:
        statistics = self._summarise(np.arange(len(self)))
        if statistics.n_negative and not self._warned:
            message = f"frames has {statistics.n_negative} negative counts, which are clipped to 0."
            warnings.warn(message, DataWarning, stacklevel=4)
        self._warned = True
        return statistics

    def _locate_dc(self) -> str:
        if self.geometry is not None and self.geometry.near_field:
            return "center"
        if not self._is_lazy:
            return locate_dc(self._statistics.mean_frame)
        sample = np.unique(np.linspace(0, len(self) - 1, FRAMES_TO_LOCATE_DC).astype(int))
        return locate_dc(self._summarise(sample).mean_frame)
