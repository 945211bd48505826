"""A bounded part of a scan, with its frames cropped to where the signal is."""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from ..arrays import HostArray, Shape
from . import access
from .cropping import middle_of
from .geometry import Geometry
from .noise import amplitude_loss, featureless_model, noise_of
from .sample import centred, read_frames, take_sample
from .scan import Scan

SAMPLE_PIXELS = 2**18  # in the frames that show where the signal is
FRAMES_PER_READ = 120
HIDDEN = 0.2  # of the mean frame's misfit; more noise than this hides how far the signal reaches
SCATTER_REACH = 1.5  # times the beam's reach, which holds most of what a weak sample scatters
LEAST_SIDE = 32
SIDE_UNIT = 8  # pixels; the transform is fastest for sides that are multiples of this


def _reach_holding(share: float, density: HostArray) -> float:
    """The half side, in cycles per pixel, of the middle square that holds this share."""
    rows, columns = (np.abs(np.fft.fftshift(np.fft.fftfreq(n))) for n in density.shape)
    reaches, weights = np.maximum.outer(rows, columns), np.maximum(density, 1e-30)
    return float(np.quantile(reaches, share, weights=weights, method="inverted_cdf"))


def signal_shape(scan: Scan, share: float, *, with_scatter: bool = False) -> Shape:
    """The smallest frames that keep this share of the counts and of the signal.

    A crop of far-field frames is a coarser grid of the object. Near-field frames stay whole.
    `with_scatter` leaves room around the beam. Without it, what the sample scatters wraps around
    in the model, and probe modes would be taken to make up for that.
    """
    if access.is_near_field(scan) or share >= 1:
        return scan.frame_shape
    sample, detector = centred(scan, take_sample(scan, SAMPLE_PIXELS)), noise_of(scan)
    mean_frame = sample.mean_frame
    noise = detector.expected(amplitude_loss, mean_frame) * sample.valid.sum(axis=0)
    misfit = amplitude_loss(sample.counts, featureless_model(sample)).sum(axis=0)
    signal = (misfit - noise) * (mean_frame > detector.resolution)
    beam_reach = _reach_holding(share, mean_frame)
    if with_scatter or noise.sum() > HIDDEN * misfit.sum():
        beam_reach *= SCATTER_REACH
    kept = 2 * max(_reach_holding(share, signal), beam_reach)

    def side(whole: int) -> int:
        units = math.ceil(max(kept * whole, LEAST_SIDE) / SIDE_UNIT)
        return min(SIDE_UNIT * next_fast_len(units, real=True), whole)

    return side(scan.frame_shape[0]), side(scan.frame_shape[1])


def cropped(scan: Scan, frames: HostArray, shape: Shape) -> Scan:
    """These frames in host memory, with the beam in the middle, on pixels that are larger."""
    counts, masks = [], []
    for some in np.array_split(frames, math.ceil(len(frames) / FRAMES_PER_READ)):
        sample = centred(scan, read_frames(scan, some))
        counts.append(middle_of(sample.counts, shape))
        masks.append(middle_of(sample.valid, shape))
    valid = np.concatenate(masks)
    coarsening = np.divide(scan.frame_shape, shape)
    # Slices need lengths only through a product, so any will do where the file has none.
    geometry = scan.geometry or Geometry()
    pixel_size = (geometry.pixel_size or 1.0) * coarsening
    part = access.selected(
        scan,
        frames,
        frames=np.concatenate(counts),
        valid=None if valid.all() else valid,
        dc="center",
        probe=None,
        geometry=replace(geometry, wavelength=geometry.wavelength or 1.0, pixel_size=pixel_size),
    )
    return access.moved(part, part.positions / coarsening)
