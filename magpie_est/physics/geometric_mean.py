"""The geometric mean of complex numbers, by which the blind step joins its two proposals."""

from ..arrays import Array, abs2, divide, namespace


def geometric_mean(old: Array, new: Array) -> Array:
    """The root of ``old * new`` whose phase halves the shorter arc between theirs.

    It is 0 where either is 0, or where `old` is too small to be squared.

    Examples
    --------
    >>> import numpy as np
    >>> mean = geometric_mean(np.exp([3j]), 4 * np.exp([-2j]))
    >>> np.abs(mean).round(3), np.angle(mean).round(3)
    (array([2.]), array([-2.642]))
    """
    xp = namespace(old)
    power = abs2(old)
    magnitude = xp.sqrt(power)
    direction = divide(old * magnitude, power)
    # Once `old` is turned onto the real axis, the principal root is the one on the shorter arc.
    return direction * xp.sqrt(magnitude) * xp.sqrt(xp.conj(direction) * new)
