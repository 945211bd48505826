"""A bounded part of a scan, with its frames cropped to where the signal is."""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from ..arrays import HostArray, Shape
from ..io.prepare import cut, resample_probe
from ..scan import Geometry, Scan, access
from ..scan.noise import amplitude_loss, featureless_model, noise_of
from ..scan.sample import centred, read_frames, take_sample
from . import limits


def signal_shape(scan: Scan) -> Shape:
    """The smallest frames that keep the signal. A far-field crop is a coarser grid."""
    if access.is_near_field(scan):
        return scan.frame_shape
    sample = centred(scan, take_sample(scan, limits.PATCH_PIXELS))
    mean, detector = sample.mean_frame, noise_of(scan)
    noise = detector.expected(amplitude_loss, mean) * sample.valid.sum(axis=0)
    misfit = amplitude_loss(sample.counts, featureless_model(sample)).sum(axis=0)
    reach = np.maximum.outer(*(np.abs(np.fft.fftshift(np.fft.fftfreq(n))) for n in mean.shape))
    signal, beam = (
        np.quantile(reach, limits.CROP_KEEPS, weights=np.maximum(x, 1e-30), method="inverted_cdf")
        for x in ((misfit - noise) * (mean > detector.resolution), mean)
    )
    # Where noise hides the signal, the beam and most of what scatters into it still have to fit.
    share = 2 * max(signal, beam * (1 + 0.5 * (noise.sum() > limits.LOW_COUNTS * misfit.sum())))
    rows, columns = (
        min(8 * next_fast_len(max(math.ceil(share * n / 8), 4), real=True), n) for n in mean.shape
    )
    return rows, columns


def cropped(scan: Scan, frames: HostArray, shape: Shape) -> Scan:
    """These frames in host memory, with the beam in the middle, on pixels that are larger."""
    (top, left), pieces = np.array(scan.frame_shape) // 2 - np.array(shape) // 2, []
    for some in np.array_split(frames, math.ceil(len(frames) / limits.PATCH_FRAMES[0])):
        _, *arrays = centred(scan, read_frames(scan, some))
        pieces.append([cut(x, (top, left), shape) for x in arrays])
    counts, valid = (np.concatenate(x) for x in zip(*pieces, strict=True))
    growth = np.divide(scan.frame_shape, shape)
    # Slices need lengths only through a product, so any will do where the file has none.
    geometry = scan.geometry
    if not (geometry and geometry.wavelength and geometry.pixel_size):
        geometry = geometry or Geometry()
        geometry = replace(
            geometry, wavelength=geometry.wavelength or 1.0, pixel_size=geometry.pixel_size or 1.0
        )
    part = access.changed(
        scan[frames],
        frames=counts,
        valid=None if valid.all() else valid,
        dc="center",
        probe=None,
        geometry=replace(geometry, pixel_size=geometry.pixel_size * growth),
    )
    return access.moved(part, part.positions / growth)


def resampled(probe: HostArray, shape: Shape) -> HostArray:
    """The far-field probe of frames that are cropped, or padded, to `shape`."""
    if probe.shape[-2:] != shape:
        probe = resample_probe(probe, shape, 1, near_field=False)
    return probe.astype(np.complex64)
