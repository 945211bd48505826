"""Cropping and binning frames, and the probe that goes with the result."""

import numpy as np

from ..arrays import HostArray, Shape


def cut(images: HostArray, start: Shape, size: Shape) -> HostArray:
    """A rectangle of each image, with zeros where it lies beyond the edge."""
    if start == (0, 0) and size == images.shape[-2:]:
        return images
    result = np.zeros((*images.shape[:-2], *size), images.dtype)
    (top, left), (height, width) = start, size
    inside = images[..., max(top, 0) : max(top + height, 0), max(left, 0) : max(left + width, 0)]
    row, column = max(-top, 0), max(-left, 0)
    result[..., row : row + inside.shape[-2], column : column + inside.shape[-1]] = inside
    return result


def in_bins(images: HostArray, binning: int) -> HostArray:
    """A view whose axes -3 and -1 run over each bin."""
    *leading, height, width = images.shape
    return images.reshape(*leading, height // binning, binning, width // binning, binning)


def middle_of(images: HostArray, shape: Shape) -> HostArray:
    """Each image, cropped or padded with zeros about its middle pixel."""
    height, width = images.shape[-2:]
    return cut(images, (height // 2 - shape[0] // 2, width // 2 - shape[1] // 2), shape)


def resample_probe(probe: HostArray, size: Shape, binning: int, *, near_field: bool) -> HostArray:
    """The probe of the stored frames, as frames cropped to `size` and binned would see it."""
    axes = (-2, -1)
    if near_field:
        return in_bins(middle_of(probe, size), binning).mean(axis=(-3, -1)) * binning
    # Cropping the detector coarsens the object's pixels, and binning it narrows the window.
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(probe, axes)), axes)
    probe = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(middle_of(spectrum, size), axes)), axes)
    return middle_of(probe, (size[0] // binning, size[1] // binning)) * binning


def resampled(probe: HostArray, shape: Shape) -> HostArray:
    """The far-field probe of frames that are cropped, or padded, to `shape`."""
    if probe.shape[-2:] != shape:
        probe = resample_probe(probe, shape, 1, near_field=False)
    return probe.astype(np.complex64)
