"""Two numbers that tell an array from any other, but not from itself after other rounding.

A hash would not do, since the last bits of the frames and of their sums depend on the machine and
on how the work is divided.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import HostArray

TOLERANCE = 2e-5  # of the array's norm
ROUNDING = 2**-24  # of one addition in single precision
# Results store checksums, so these must never change.
MODULUS, MULTIPLIER = 2**31 - 1, 1_103_515_245


def _weights(count: int) -> HostArray:
    """Irregular numbers between -1 and 1, which are the same on every machine."""
    squares = np.arange(1, count + 1, dtype=np.int64) ** 2 % MODULUS
    residues = squares * MULTIPLIER % MODULUS
    return 2 * residues / MODULUS - 1


def checksum(values: HostArray) -> list[float]:
    """The norm of a real array, and a weighted sum that depends on where each value lies."""
    flat = np.asarray(values, np.float64).ravel()
    norm = np.sqrt(np.sum(flat**2))
    weighted_sum = np.sum(flat * _weights(flat.size))
    return [float(norm), float(weighted_sum)]


def agree(first: Sequence[float], second: Sequence[float], *, n_terms: int = 1) -> bool:
    """Whether two checksums, or two equally long runs of them, are of the same arrays.

    Where the arrays' values are sums, `n_terms` allows for the rounding of so many additions.
    """
    if len(first) != len(second):
        return False
    first_pairs = np.reshape(first, (-1, 2))
    second_pairs = np.reshape(second, (-1, 2))
    norms = first_pairs[:, :1]
    tolerance = TOLERANCE + n_terms * ROUNDING
    return bool(np.all(np.abs(first_pairs - second_pairs) <= tolerance * norms))
