"""From the frames as the detector recorded them to the grid of frequencies of the model, and back.

Under a tilted surface, a detector's pixels are not evenly spaced in the surface's frequencies, so
the frames are resampled. For a window that is wider than the frames allow, each pixel is repeated,
and the detector's response takes the model's mean over the same pixels.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from ..arrays import Array, HostArray, Shape, move, namespace, to_host
from . import access
from .filtered import filled, filtered
from .geometry import Geometry
from .noise import noise_of
from .optics import surface_axes
from .sample import Sample, centred
from .scan import Scan

ORDER = 5  # of the splines; speckles may be only two pixels wide


def _places(geometry: Geometry, shape: Shape, *, on_detector: bool) -> HostArray:
    """Where each pixel of the model's grid lies on the detector, or else the reverse."""
    assert geometry.wavelength and geometry.surface_tilt
    axes, middle = surface_axes(geometry.surface_tilt), np.array(shape) // 2
    model_step = geometry.wavelength / np.multiply(shape, geometry.pixel_size)
    detector_step = model_step / axes.diagonal()[:2]
    pixels = np.moveaxis(np.indices(shape), 0, -1) - middle
    if on_detector:
        along = pixels * model_step + axes[:2, 2]
        across = np.sqrt(np.maximum(1 - np.sum(along**2, axis=-1, keepdims=True), 0))
        rays = np.dstack([along, across]) @ axes
        is_real = (across > 0) & (rays[..., 2:] > 0)
        places = (
            np.where(is_real, rays[..., :2] / np.maximum(rays[..., 2:], 1e-9), 9) / detector_step
        )
    else:
        rays = np.dstack([pixels * detector_step, np.ones(shape)])
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        places = (rays - [0, 0, 1]) @ axes[:2].T / model_step
    return np.moveaxis(places + middle, -1, 0)


def _resampled(frames: HostArray, places: HostArray) -> HostArray:
    taken = [ndimage.map_coordinates(x, places, order=ORDER, mode="nearest") for x in frames]
    return np.maximum(taken, 0)


def _on_grid(scan: Scan, sample: Sample) -> tuple[HostArray, HostArray]:
    geometry = scan.geometry or Geometry()
    _, counts, valid = sample = centred(scan, sample)
    if geometry.surface_tilt:
        places = _places(geometry, scan.frame_shape, on_detector=True)
        counts = _resampled(filled(sample), places)
        valid = np.array([ndimage.map_coordinates(1.0 * x, places, order=1) > 0.9 for x in valid])
    if (factor := geometry.oversampling) > 1:
        # The first of the pixels that repeat the beam's own lies in the middle.
        shifts = [factor * n // 2 - factor * (n // 2) for n in scan.frame_shape]
        counts, valid = (
            np.roll(x.repeat(factor, 1).repeat(factor, 2), shifts, (1, 2))
            for x in (counts / factor**2, valid)
        )
    return counts, valid


def is_resampled(geometry: Geometry | None) -> bool:
    return geometry is not None and bool(geometry.surface_tilt or geometry.oversampling > 1)


def widened(probe: HostArray, shape: Shape) -> HostArray:
    """A probe in the middle of a larger window."""
    if probe.shape[-2:] == shape:
        return probe
    margins = [
        (n // 2 - m // 2, n - m - n // 2 + m // 2)
        for n, m in zip(shape, probe.shape[-2:], strict=True)
    ]
    return np.pad(probe, [(0, 0)] * (probe.ndim - 2) + margins)


def on_model_grid(scan: Scan) -> Scan:
    """The scan as the engines take it. Most are so already."""
    if not is_resampled(scan.geometry) or "grid" in access.treatments(scan):
        return scan
    assert scan.geometry is not None
    area, noise = scan.geometry.oversampling**2, noise_of(scan)
    new = access.treated(filtered(scan, partial(_on_grid, scan)), "grid")
    new = access.changed(new, dc="center", saturation=scan.saturation and scan.saturation / area)
    new = access.with_noise(new, noise.shared_by(area))
    if area == 1:
        return new
    if scan.probe is not None:
        new.probe = move(
            widened(to_host(scan.probe), new.frame_shape), scan.probe, scan.probe.dtype
        )
    return access.moved(new, scan.positions)


def _as_recorded(frames: HostArray, geometry: Geometry, dc: str) -> HostArray:
    """The model's centred frames on the detector's own pixels, with the beam at `dc`."""
    factor = geometry.oversampling
    height, width = frames.shape[1] // factor, frames.shape[2] // factor
    frames = np.roll(frames, [factor * (n // 2) - factor * n // 2 for n in (height, width)], (1, 2))
    frames = frames.reshape(-1, height, factor, width, factor).sum(axis=(2, 4))
    if geometry.surface_tilt:
        frames = _resampled(frames, _places(geometry, (height, width), on_detector=False))
    return frames if dc == "center" else np.fft.ifftshift(frames, axes=(1, 2))


def laid_out_as(given: Scan, frames: Array, on_grid: Scan) -> Array:
    """The model's frames for the scan `on_grid`, laid out like those of the scan as `given`."""
    if access.is_centered(on_grid):
        frames = namespace(frames).fft.fftshift(frames, axes=(1, 2))
    geometry = on_grid.geometry
    if geometry and is_resampled(geometry) and "grid" not in access.treatments(given):
        frames = move(_as_recorded(to_host(frames), geometry, given.dc), frames, frames.dtype)
    return frames
