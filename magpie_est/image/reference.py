"""An empty region of an image: naming it, finding it, and levelling the image on it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import HostArray, to_host
from ..phase import binned

LEAST_PIXELS = 9  # for a plane to be fitted
LARGEST_SIDE = 512  # pixels; a larger image is binned for the search
WINDOW = 5  # pixels, over which the roughness is averaged
SMOOTHEST = 0.05  # the share of the image that gives the roughness of its empty parts
ABOVE_NOISE = 2.5  # times that roughness, up to which a pixel is flat
STANDS_OUT = 6.0  # times that roughness, which the sample's edges must reach
LEAST_SHARE = 0.02  # of the scanned area, for a flat patch to be a candidate
SAME_MAGNITUDE = 0.02  # relative
SAME_PHASE = 0.3  # radians between two patches that are both empty


class Level(NamedTuple):
    """The plane wave that an image is where it is empty."""

    value: complex  # at pixel [0, 0]
    slope: HostArray  # radians per pixel, down and across

    def removed_from(self, wave: HostArray) -> HostArray:
        down, across = (
            np.exp(-1j * slope * np.arange(n))
            for slope, n in zip(self.slope, wave.shape, strict=True)
        )
        levelled = wave * (down / self.value).astype(wave.dtype)[:, None]
        levelled *= across.astype(wave.dtype)
        return levelled


def level_of(wave: HostArray, region: HostArray) -> Level:
    """Fit a plane wave to the region, whose phase may wrap and whose parts may lie apart."""
    # Steps between neighbours need no unwrapping, and give a first slope.
    down, across = region[1:] & region[:-1], region[:, 1:] & region[:, :-1]
    beats = (
        np.vdot(wave[:-1][down], wave[1:][down]),
        np.vdot(wave[:, :-1][across], wave[:, 1:][across]),
    )
    slope = np.angle(beats).astype(float)
    points, values = np.argwhere(region), wave[region].astype(complex)
    offsets = points - points.mean(axis=0)
    for _ in range(2):
        flat = values * np.exp(-1j * (points @ slope))
        slope += np.linalg.lstsq(offsets, np.angle(flat * flat.mean().conj()))[0]
    phase = np.angle(np.sum(values * np.exp(-1j * (points @ slope))))
    return Level((np.abs(values).mean() or 1) * np.exp(1j * phase), slope)


def _roughness(wave: HostArray, area: HostArray) -> HostArray:
    """How far the logarithm's gradient is from the one that the image's flat parts share."""
    smooth = ndimage.gaussian_filter(wave, 1.0)
    floor = 1e-6 * np.mean(np.abs(smooth[area]) ** 2) + 1e-30
    gradient = np.array(np.gradient(smooth)) * smooth.conj() / (np.abs(smooth) ** 2 + floor)

    def around(centre: HostArray) -> HostArray:
        squares = np.sum(np.abs(gradient - centre) ** 2, axis=0)
        return np.sqrt(np.abs(ndimage.uniform_filter(squares, WINDOW)))

    # A wedge or the top of a dome is smooth too, but few of its pixels have the same slope.
    variation = around(ndimage.uniform_filter(gradient, (1, WINDOW, WINDOW)))
    is_smooth = area & (variation <= np.quantile(variation[area], 4 * SMOOTHEST))
    shared_slope = np.median(gradient.imag[:, is_smooth], axis=1)
    return around(1j * shared_slope[:, None, None])


def _flat_patches(wave: HostArray, area: HostArray) -> list[HostArray]:
    """The masks of the larger connected regions that have no features, the largest first."""
    roughness = _roughness(wave, area)
    noise, edges = np.quantile(roughness[area], [SMOOTHEST, 0.98])
    noise = max(noise, edges / 100)  # an image without noise is not exactly flat either
    if not edges > STANDS_OUT * noise:
        return []
    labels, _ = ndimage.label(area & (roughness < ABOVE_NOISE * noise))
    sizes = np.bincount(labels.ravel())[1:]
    least = max(LEAST_SHARE * area.sum(), LEAST_PIXELS)
    return [labels == index + 1 for index in np.argsort(-sizes) if sizes[index] >= least]


def _search(wave: HostArray, area: HostArray) -> HostArray | None:
    patches = _flat_patches(wave, area) if min(wave.shape) > WINDOW and area.any() else []
    if not patches:
        return None
    # Nothing transmits more than air does.
    magnitudes = np.array([np.abs(wave[patch]).mean() for patch in patches])
    is_bright = magnitudes >= (1 - SAME_MAGNITUDE) * magnitudes.max()
    empty, *others = (patch for patch, bright in zip(patches, is_bright, strict=True) if bright)
    for patch in others:
        levelled = level_of(wave, empty).removed_from(wave)
        if abs(np.angle(levelled[patch].sum())) < SAME_PHASE:
            empty = empty | patch
    return empty


def find_empty(wave: HostArray, area: HostArray) -> HostArray | None:
    """The largest of the brightest flat regions within `area`, with those that are level with it.

    It is None if no region is clearly flatter than the rest. The wave must have no steep ramp.
    """
    factor = min(-(-max(wave.shape) // LARGEST_SIDE), *wave.shape)
    found = _search(np.nan_to_num(binned(wave, factor)), binned(area, factor) == 1)
    if found is None:
        return None
    found = found.repeat(factor, axis=0).repeat(factor, axis=1)
    return np.pad(found, [(0, n % factor) for n in wave.shape])


def is_auto(reference: Any) -> bool:
    return isinstance(reference, str) and reference == "auto"


def _is_box(reference: Any) -> bool:
    is_pair = isinstance(reference, tuple | list) and len(reference) == 2
    return is_pair and all(isinstance(side, slice) for side in reference)


def _size_of(image: HostArray) -> str:
    return " x ".join(map(str, image.shape))


def named_region(reference: Any, lit: HostArray) -> HostArray:
    """The lit pixels of a box or of a mask."""
    size = _size_of(lit)
    region: HostArray
    if _is_box(reference):
        region = np.zeros(lit.shape, bool)
        region[tuple(reference)] = True
    elif getattr(reference, "ndim", None) == 2:
        region = to_host(reference) != 0
    else:
        raise ValueError(
            'reference must be "auto", a mask, or a box of two slices such as np.s_[10:30, 5:20]; '
            f"got {reference!r:.60}."
        )
    if region.shape != lit.shape:
        raise ValueError(
            f"The reference's mask has {_size_of(region)} pixels, and the image "
            f"has {size}. Draw it on an image that was turned and cut in the same way."
        )
    region = region & lit
    if region.sum() < LEAST_PIXELS:
        raise ValueError(
            f"The reference has {region.sum()} lit pixels, and needs {LEAST_PIXELS}. "
            f"Choose a larger region in the lit part of the image, which has {size} pixels."
        )
    return region
