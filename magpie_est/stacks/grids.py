"""Moving images onto one grid: interpolation, registration, and the area that they share."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from ..image.view import Box
from ..scan import DataWarning

LEAST_OVERLAP = 0.5  # of the smaller image, at a shift that is considered
LEAST_LIKENESS = 0.5  # the correlation below which an image has not been registered
N_ROUNDS = 2  # of registration against the mean of the other images
SMALL = 0.7  # of the usual side, for an image whose scan may have been aborted


def inner_box(mask: HostArray) -> Box:
    """A large rectangle of true pixels. It is found by trimming the side that has the fewest."""
    top, left = 0, 0
    bottom, right = mask.shape
    while top < bottom and left < right:
        part = mask[top:bottom, left:right]
        shares = [part[0].mean(), part[-1].mean(), part[:, 0].mean(), part[:, -1].mean()]
        if min(shares) == 1:
            break
        worst = int(np.argmin(shares))
        top, bottom = top + (worst == 0), bottom - (worst == 1)
        left, right = left + (worst == 2), right - (worst == 3)
    return slice(top, bottom), slice(left, right)


def resampled(image: HostArray, corner: Any, shape: Any, step: Any = 1.0) -> HostArray:
    """The image at `step` times (`corner` + each index of `shape`), by cubic splines."""
    steps = np.broadcast_to(step, image.ndim)
    return ndimage.affine_transform(image, steps, steps * corner, tuple(shape), mode="nearest")


def shape_at(image: HostArray, step: HostArray) -> HostArray:
    """How many pixels of this size, in its own pixels, the image spans."""
    return np.floor(np.subtract(image.shape, 1) / step + 1e-6).astype(int) + 1


def _is_covered(image: HostArray, corner: HostArray, shape: tuple[int, ...]) -> HostArray:
    indices = np.moveaxis(np.indices(shape), 0, -1) + corner
    return ((indices >= 0) & (indices <= np.subtract(image.shape, 1))).all(axis=-1)


def _peak_between_pixels(values: HostArray, peak: tuple[Any, ...]) -> HostArray:
    """The top of a parabola through the peak and its neighbours, along each axis."""
    place = np.array(peak, float)
    for axis, index in enumerate(peak):
        line = values[*peak[:axis], :, *peak[axis + 1 :]]
        if 0 < index < len(line) - 1:
            before, top, after = line[index - 1 : index + 2]
            if (curvature := before - 2 * top + after) < 0:
                place[axis] += np.clip((before - after) / (2 * curvature), -1, 1)
    return place


def _match(image: HostArray, template: HostArray, known: HostArray) -> tuple[HostArray, float]:
    """Where in the image the template's first pixel lies, and their correlation there.

    The correlation is normalised over the overlap at each shift, so the images' rims pull on
    nothing. `known` says which of the template's pixels count.
    """
    from scipy.signal import correlate  # slow to import

    def summed(ours: HostArray, theirs: Any) -> HostArray:
        return correlate(ours, theirs * known.astype(float), method="fft")

    ones = np.ones(image.shape)
    count = np.maximum(summed(ones, 1.0), 1)
    our_sum, their_sum = summed(image, 1.0), summed(ones, template)
    covariance = summed(image, template) - our_sum * their_sum / count
    our_spread = summed(image**2, 1.0) - our_sum**2 / count
    their_spread = summed(ones, template**2) - their_sum**2 / count
    likeness = covariance / np.sqrt(np.maximum(our_spread * their_spread, 1e-20))
    overlap = count / count.max()
    # Of the equal peaks of a periodic sample, the one with the most overlap wins.
    merit = np.where(overlap >= LEAST_OVERLAP, likeness * overlap**0.25, -np.inf)
    peak = np.unravel_index(merit.argmax(), merit.shape)
    corner = _peak_between_pixels(likeness, peak) - np.subtract(template.shape, 1)
    return corner, float(likeness[peak])


class Registration(NamedTuple):
    corners: HostArray  # where one and the same point of the sample lies in each image
    is_sure: HostArray  # or else that image's middle was put on the others'


def register(images: list[HostArray], first: int) -> Registration:
    """Register images of any shapes and any number of axes.

    They are matched with image `first`, and then each with the mean of the others.
    """
    images = [(image - image.mean()) / (image.std() or 1) for image in images]
    shape = images[first].shape
    centred = np.array([np.subtract(image.shape, shape) / 2 for image in images])
    if len(images) == 1:
        return Registration(centred, np.ones(1, bool))
    corners = np.array([_match(x, images[first], np.ones(shape, bool))[0] for x in images])
    likeness = np.zeros(len(images))

    def placed(index: int) -> HostArray:
        """An image's values and weights on the common grid."""
        is_covered = _is_covered(images[index], corners[index], shape)
        return np.array([resampled(images[index], corners[index], shape) * is_covered, is_covered])

    total = sum(map(placed, range(len(images))), np.zeros((2, *shape)))
    for _ in range(N_ROUNDS):
        for index, image in enumerate(images):
            total -= placed(index)
            sums, counts = total
            corners[index], likeness[index] = _match(image, sums / counts.clip(1), counts > 0.5)
            total += placed(index)
    is_sure = likeness >= LEAST_LIKENESS
    offset = np.median((corners - centred)[is_sure], axis=0) if is_sure.any() else 0
    return Registration(np.where(is_sure[:, None], corners, centred + offset), is_sure)


def shared_span(corners: HostArray, shapes: HostArray) -> tuple[HostArray, HostArray]:
    """The area that all registered images hold: its corner in each of them, and its shape."""
    start = (-corners).max(axis=0)
    last = (shapes - 1 - corners).min(axis=0)
    shape = np.floor(last - start + 1e-6).astype(int) + 1
    if (shape < 2).any():
        raise ValueError("The images share no area. Check that they are all of the same sample.")
    if len(small := np.flatnonzero((shapes < SMALL * np.median(shapes, axis=0)).any(axis=1))):
        message = (
            f"{len(small)} image(s) are far smaller than the others, and all are cut to their "
            "size. Leave out any scan that was aborted."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return corners + start, shape
