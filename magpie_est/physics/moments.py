"""The counts and the centre of mass that a far-field frame has, beside those of its model.

A slope of the phase under the beam moves the centre of mass by just that slope, and no finer
structure changes this. So the moments say what the smooth part of the object's error is.
"""

import numpy as np

from ..arrays import Array, HostArray, Shape, namespace


def slopes_along(size: int) -> HostArray:
    """The slope of the phase, in radians per pixel, that sends light to each pixel of an axis."""
    return 2 * np.pi * np.fft.fftfreq(size)


def slopes(shape: Shape) -> HostArray:
    return np.stack(np.meshgrid(*map(slopes_along, shape), indexing="ij"))


def moments(counts: Array, slopes: Array) -> list[Array]:
    """Per frame: the sum, and the sums weighted by the slope along rows and along columns."""
    xp = namespace(counts)
    return [
        xp.sum(x, axis=(1, 2)) for x in (counts, counts * slopes[0, ...], counts * slopes[1, ...])
    ]


def smooth_errors(table: HostArray) -> tuple[HostArray, HostArray]:
    """The slope of the phase, and the logarithm of the magnitude, that each frame lacks.

    A row has the `moments` of the model's signal, then those of the counts less the model.
    """
    model, measured = table[:, :3], table[:, :3] + table[:, 3:]
    is_lit = (model[:, :1] > 0) & (measured[:, :1] > 0)
    model, measured = (np.where(is_lit, x, 1) for x in (model, measured))
    tilts = measured[:, 1:] / measured[:, :1] - model[:, 1:] / model[:, :1]
    return tilts, 0.5 * np.log(measured[:, 0] / model[:, 0])
