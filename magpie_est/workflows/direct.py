"""The scan's rotation, mirror and defocus, straight from the frames and with no fit.

Both methods take positions in square pixels, and centred far-field frames.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from ..arrays import HostArray
from ..scan.canvas import typical_step
from .maps import rotation

MIRROR = np.diag([1.0, -1.0])
BINS_ACROSS_BEAM = 10
MAX_GRID = 64


class Curl(NamedTuple):
    turn: HostArray  # takes the given positions to the right ones, up to half a turn
    leftover: float  # the curl at that turn, over its mean at all: near 1 it says nothing


def _frequencies(shape: tuple[int, ...], pitch: HostArray) -> list[HostArray]:
    return [fft.fftshift(fft.fftfreq(n, p)) for n, p in zip(shape, pitch, strict=True)]


def least_curl(frames: HostArray, positions: HostArray, pitch: HostArray) -> Curl:
    """The turn at which the centres of mass are most nearly a gradient."""
    down, across = _frequencies(frames.shape[1:], pitch)
    totals = np.maximum(frames.sum(axis=(1, 2)), 1e-30)[:, None]
    slopes = np.c_[frames.sum(axis=2) @ down, frames.sum(axis=1) @ across] / totals
    near = KDTree(positions).query(positions, k=min(7, len(positions)))[1]
    offsets = positions[near] - positions[near].mean(axis=1, keepdims=True)
    jacobians = np.linalg.pinv(offsets, rcond=0.1) @ slopes[near]
    jacobians -= np.median(jacobians, axis=0)  # a beam that moves with the scan is no gradient
    found = []
    for mirror in (np.eye(2), MIRROR):
        j = mirror @ jacobians
        parts = np.c_[j[:, 0, 1] - j[:, 1, 0], -j[:, 0, 0] - j[:, 1, 1]]
        values, vectors = np.linalg.eigh(parts.T @ parts)
        found.append((values, rotation(np.arctan2(vectors[1, 0], vectors[0, 0])) @ mirror))
    values, turn = min(found, key=lambda x: x[0][0])
    return Curl(turn.T, float(values[0] / (np.mean([x[0] for x in found]) or np.nan)))


class Parallax(NamedTuple):
    turn: HostArray  # takes the given positions to those at which the defocus is positive
    defocus: float  # the wavelength times the distance, in square pixels
    clarity: float  # how far the shifted images' agreement stands above chance, in sigmas


class _Views(NamedTuple):
    """The sample as each part of the bright field sees it."""

    spectra: HostArray  # (rows, columns, grid, grid), zero outside the bright field
    bin_size: HostArray  # in cycles per pixel
    grid_step: float


def _views(frames: HostArray, positions: HostArray, pitch: HostArray) -> _Views:
    mean = ndimage.median_filter(frames.mean(axis=0), 3)
    bright = mean > 0.3 * np.percentile(mean, 99)
    extent = [np.flatnonzero(bright.any(axis=axis)) for axis in (1, 0)]
    size = max(int(np.sqrt(bright.sum() * 4 / np.pi) / BINS_ACROSS_BEAM), 1)
    box = tuple(slice(x[0], x[0] + (x[-1] + 1 - x[0]) // size * size) for x in extent)
    cut = frames[:, box[0], box[1]] * bright[box]
    bins = cut.reshape(len(cut), cut.shape[1] // size, size, -1, size).sum(axis=(2, 4))
    usual = bins.mean(axis=0)
    # Each frame over its total: flicker is common to all views, and would pin them together.
    bins = bins / np.maximum(bins.sum(axis=(1, 2), keepdims=True), 1e-30)
    bins = (bins - bins.mean(axis=0)) * (usual > 0.3 * usual.max())

    span = np.ptp(positions, axis=0).max()
    step = max(0.7 * typical_step(positions), span / MAX_GRID)
    count = int(span / step) + 1
    grid = positions.min(axis=0) + step * np.moveaxis(np.indices((count, count)), 0, -1)
    images = LinearNDInterpolator(positions, bins.reshape(len(bins), -1), fill_value=0)(grid)
    images = np.moveaxis(images, -1, 0).reshape(*usual.shape, count, count).astype(np.float32)
    spectra = fft.fft2(images, s=[fft.next_fast_len(3 * count // 2)] * 2)
    return _Views(spectra, size / (np.array(frames.shape[1:]) * pitch), step)


def _shift_between(views: _Views, axis: int, weight: HostArray) -> tuple[HostArray, float]:
    """How far the image moves per bin along one axis of the detector, and how clearly."""
    spectra = np.moveaxis(views.spectra, axis, 0)
    n = spectra.shape[-1]
    lags = range(1, max(len(spectra) // 2, 2))
    maps = [fft.ifft2((spectra[d:] * spectra[:-d].conj()).sum(axis=(0, 1)) * weight) for d in lags]
    reach = np.linspace(-1, 1, 4 * n // 3 * 2 + 1) * n / 8
    shifts = np.stack(np.meshgrid(reach, reach, indexing="ij"))
    # Beyond half the map a shift wraps around, so the long lags vote on small shifts only.
    votes = sum(
        ndimage.map_coordinates(m.real, d * shifts, order=1, mode="grid-wrap")
        * (d * np.abs(shifts).max(axis=0) < n / 2)
        for d, m in zip(lags, maps, strict=True)
    )
    best = np.unravel_index(np.argmax(votes), shifts.shape[1:])
    return shifts[:, best[0], best[1]], float(np.max(votes) / (np.std(votes) or np.inf))


def parallax(frames: HostArray, positions: HostArray, pitch: HostArray) -> Parallax | None:
    """A defocused beam shows each bright pixel a shifted image. None if the frames do not."""
    try:
        views = _views(frames, positions, pitch)
    except (QhullError, ValueError, IndexError):  # a line scan, or no bright field to divide
        return None
    if min(views.spectra.shape[:2]) < 4 or not views.spectra.any():
        return None
    q = fft.fftfreq(views.spectra.shape[-1])
    weight = np.minimum(np.hypot(q[:, None], q) / 0.15, 1) ** 2  # coarse features hardly move
    (down, first), (across, second) = (_shift_between(views, axis, weight) for axis in (0, 1))
    used = np.argwhere(views.spectra.any(axis=(2, 3)))
    spectra, offsets = views.spectra[tuple(used.T)], used - used.mean(axis=0)

    def blur(per_bin: HostArray) -> float:
        rows, columns = np.exp(2j * np.pi * (offsets @ per_bin.reshape(2, 2)).T[..., None] * q)
        image = np.einsum("bij,bi,bj->ij", spectra, rows.astype("F"), columns.astype("F"))
        return -float(np.log(np.sum(weight * np.abs(image) ** 2) + 1e-300))

    start = np.r_[down, across]
    options = {"initial_simplex": np.vstack([start, start + 0.05 * np.eye(4)]), "maxfev": 80}
    per_bin = optimize.minimize(blur, start, method="Nelder-Mead", options=options).x
    # A ray of frequency f meets the sample at defocus x f, so its image moves the other way.
    matrix = -views.grid_step * per_bin.reshape(2, 2) / views.bin_size[:, None]
    left, sizes, right = np.linalg.svd(matrix)
    if sizes[1] < 0.6 * sizes[0] or sizes[1] * views.bin_size.min() < 0.05 * views.grid_step:
        return None
    return Parallax((left @ right).T, float(sizes.mean()), min(first, second))
