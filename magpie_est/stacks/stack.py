"""A series of images on one grid."""

from dataclasses import dataclass

from ..arrays import HostArray


@dataclass(frozen=True, eq=False)
class Stack:
    """What `make_stack` returns. It has an image for each result, in their order.

    Attributes
    ----------
    phase : float32 ndarray of shape (n, height, width)
        In radians. With angles, the axis of rotation is the middle column, and the width is odd.
    optical_density : float32 ndarray of the same shape, or None
        Minus the natural logarithm of the transmitted intensity. Projections have none.
    pixel_size : (float, float) or None
        In metres, down and across.
    origins : ndarray of shape (n, 2)
        Each scan's position, in the stack's pixels, at which the beam's centre is on pixel [0, 0].
        Their changes are the sample's movement.
    angles : ndarray of shape (n,), or None
        In degrees.
    energies : ndarray of shape (n,), or None
        Of the photons, in electronvolts. An unknown one is NaN.
    reference : bool ndarray of shape (height, width), or None
        The empty region of a stack without angles.
    names : tuple of str
        The results' files.
    verdicts : tuple of str
        "trustworthy", "doubtful" or "failed"; or "not judged" for a fit that has no report. A
        failed image is blank: 0 in a projection, and otherwise NaN.
    flags : tuple of str
        What is wrong with each image, or "".
    """

    phase: HostArray
    optical_density: HostArray | None
    pixel_size: tuple[float, float] | None
    origins: HostArray
    angles: HostArray | None
    energies: HostArray | None
    reference: HostArray | None
    names: tuple[str, ...]
    verdicts: tuple[str, ...]
    flags: tuple[str, ...]
