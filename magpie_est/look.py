"""A first look at a scan, with no fit: what each frame's counts and centre of mass show."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from .arrays import HostArray, on_their_device, to_host
from .scan import Scan, access
from .scan.canvas import typical_step
from .scan.geometry import unit_for
from .scan.overview import as_seen

MOST_PIXELS = 2**27  # of all the frames that are read
MOST_DOTS = 20_000  # positions that are drawn
MAP_SIDE = 400  # pixels along the longer side of a map
DECADES = 6  # of the mean frame, at most


class Signals(NamedTuple):
    """Of the frames that were read. One without counts has no centre of mass."""

    mean_frame: HostArray  # NaN where it is masked; with the beam in the middle
    counts: HostArray
    centres: HostArray  # (frames, 2), in detector pixels from their median


def own_positions(scan: Scan) -> tuple[HostArray, str]:
    """The positions along the scan's own axes, and their unit."""
    positions = scan.positions
    if (turn := access.known_turn(scan)) is not None:
        positions = positions @ np.linalg.inv(turn)
    if scan.geometry is None or scan.geometry.pixel_size is None:
        return positions, "px"
    metres = positions * scan.geometry.pixel_size
    unit, size = unit_for(max(np.ptp(metres, axis=0).max() / 3, *scan.geometry.pixel_size))
    return metres / size, unit


def thinned(positions: HostArray, most: int) -> HostArray:
    """The rows of about `most` positions at most, spread evenly. A raster stays one."""
    if len(positions) <= most:
        return np.arange(len(positions))
    step = typical_step(positions)
    if step:
        cell = step * math.ceil(math.sqrt(len(positions) / most))
        cells = np.floor((positions - positions.min(axis=0) + step / 2) / cell)
        rows = np.sort(np.unique(cells, axis=0, return_index=True)[1])
    else:
        rows = np.arange(len(positions))
    return rows if len(rows) <= 2 * most else rows[:: math.ceil(len(rows) / most)]


def signals_of(scan: Scan, rows: HostArray) -> Signals:
    """From one pass over these frames."""
    pixels = np.indices(scan.frame_shape)
    if scan.dc == "corner" and not access.is_near_field(scan):
        pixels = np.fft.ifftshift(pixels, axes=(1, 2))
    levers = np.vstack([np.ones(pixels[0].size), pixels.reshape(2, -1)]).T.astype(np.float32)
    moments, total, n_valid = [], np.zeros(scan.frame_shape), np.zeros(scan.frame_shape)
    for counts, valid in access.read(scan, rows):
        counts = np.maximum(to_host(counts), 0)
        if valid is None:
            n_valid += len(counts)
        else:
            valid = to_host(valid)
            counts = np.where(valid, counts, 0)
            n_valid += len(counts) * valid if valid.ndim == 2 else valid.sum(axis=0)
        total += counts.sum(axis=0)
        moments.append(counts.reshape(len(counts), -1) @ levers)
    counts, first_moments = np.hsplit(np.concatenate(moments).astype(float), [1])
    with np.errstate(invalid="ignore", divide="ignore"):
        centres, mean_frame = first_moments / counts, total / n_valid
    if counts.any():
        centres -= np.nanmedian(centres, axis=0)
    return Signals(as_seen(scan, mean_frame), counts[:, 0], centres)


def _nearest_frames(positions: HostArray) -> tuple[HostArray, tuple[float, ...]]:
    """Each map pixel's nearest frame, or one more than the last; and the map's extent."""
    step = typical_step(positions) or 1.0
    low, high = positions.min(axis=0) - step / 2, positions.max(axis=0) + step / 2
    shape = np.ceil(MAP_SIDE * (high - low) / (high - low).max()).astype(int)
    pitch = (high - low) / shape
    points = low + pitch * (np.moveaxis(np.indices(shape), 0, -1) + 0.5)
    reach = max(2 * step, pitch.max())  # so that what was not scanned stays blank
    nearest = KDTree(positions).query(points, distance_upper_bound=reach)[1]
    return nearest, (low[1], high[1], high[0], low[0])


def _draw_frame(ax: Axes, frame: HostArray) -> None:
    positive = frame[frame > 0] if (frame > 0).any() else np.ones(1)
    top = positive.max()
    bottom = np.clip(np.percentile(positive, 1), top / 10**DECADES, top / 10)
    image = ax.imshow(np.maximum(frame, bottom), cmap="magma", norm=LogNorm(bottom, top))
    ax.set(title="Mean frame", facecolor="tab:cyan")  # which shows where it is masked
    ax.figure.colorbar(image, format="{x:g}", fraction=0.046).minorticks_off()


def _draw_positions(ax: Axes, positions: HostArray, numbers: HostArray) -> None:
    rows = thinned(positions, MOST_DOTS)
    size = min(20, 8000 / len(rows))
    y, x = positions[rows].T
    dots = ax.scatter(x, y, size, numbers[rows], linewidths=0)
    ax.set(title="Positions, by frame number", aspect=1)
    ax.invert_yaxis()
    ax.figure.colorbar(dots, fraction=0.046)


def _draw_map(ax: Axes, values: HostArray, nearest: HostArray, title: str, **style: Any) -> None:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [1, 99]) if known.size else (0.0, 0.0)
    if style["cmap"] == "RdBu_r":  # whose white is zero
        high = max(-low, high)
        low = -high
    image = ax.imshow(np.r_[values, np.nan][nearest], vmin=low, vmax=high, **style)
    ax.set(title=title)
    ax.figure.colorbar(image, fraction=0.046)


@on_their_device
def plot_first_look(scan: Scan, *, title: str = "") -> Figure:
    """A scan's mean frame, positions, transmission and centre of mass, with no fit and no display.

    The maps are on the scan's own axes, and the centre of mass moves along the detector's. Of a
    large scan, only an even choice of the frames is read.

    Parameters
    ----------
    scan : Scan
    title : str, optional

    Returns
    -------
    Figure
    """
    if not isinstance(scan, Scan):
        raise TypeError(f"scan must be a Scan; got {type(scan).__name__}. Use load_scan.")
    positions, unit = own_positions(scan)
    rows = thinned(positions, max(MOST_PIXELS // math.prod(scan.frame_shape), 1))
    signals = signals_of(scan, rows)
    nearest, extent = _nearest_frames(positions[rows])

    # Fixed margins: a layout engine would draw everything twice.
    figure = Figure(figsize=(13, 7.6))
    margins = {"left": 0.06, "right": 0.95, "bottom": 0.07, "top": 0.9}
    axes = figure.subplots(2, 3, gridspec_kw=margins | {"wspace": 0.45, "hspace": 0.3}).ravel()
    _draw_frame(axes[0], signals.mean_frame)
    _draw_positions(axes[1], positions, scan.frame_numbers)
    transmission = signals.counts / (np.median(signals.counts) or signals.counts.max() or 1)
    maps = [
        ("Transmission, over its median", transmission, "gray"),
        ("Centre of mass, down (px)", signals.centres[:, 0], "RdBu_r"),
        ("Centre of mass, across (px)", signals.centres[:, 1], "RdBu_r"),
        ("Centre of mass, distance (px)", np.hypot(*signals.centres.T), "gray"),
    ]
    for ax, (name, values, colours) in zip(axes[2:], maps, strict=True):
        _draw_map(ax, values, nearest, name, cmap=colours, extent=extent)
    for ax in axes[1:]:
        ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    count = f"{len(rows)} of {len(scan)}" if len(rows) < len(scan) else len(scan)
    figure.suptitle(f"{title}: {count} frames".removeprefix(": "), parse_math=False)
    return figure
