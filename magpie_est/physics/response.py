"""The detector's response: a linear map R from the model's intensities to its pixels.

Each wavelength magnifies the pattern, a pixel sums the points of a finer grid, and a point spread
shares the result among neighbours. R is a sum of terms ``down @ intensity @ across.T``, with no
negative entry. The wave's correction is the wave times R's transpose of the pixels' factors.
"""

from functools import lru_cache

import numpy as np

from ..arrays import Array, HostArray, Shape, namespace
from ..scan import Geometry

Response = tuple[Array, Array]  # `down` and `across`, each with a matrix for every term
REACH = 3.5  # widths of a Gaussian point spread


def _magnifying(size: int, scale: float, offset: float) -> HostArray:
    """Interpolation, or sharing where the pattern shrinks, about the beam. Light is conserved."""
    places = np.arange(size) - size // 2 - offset
    width = max(scale, 1)
    return np.maximum(1 - abs(places[:, None] - scale * places) / width, 0) / width


def _averaging(size: int, factor: int) -> HostArray:
    pixels = (np.arange(size) - size // 2) % size // factor
    is_shared = pixels[:, None] == pixels
    return is_shared / is_shared.sum(axis=0)


def _blurring(size: int, taps: HostArray, stride: int) -> HostArray:
    shifts = stride * (np.arange(len(taps)) - len(taps) // 2)
    return np.tensordot(taps, [np.roll(np.eye(size), shift, 0) for shift in shifts], 1)


def _kernel_terms(spread: object) -> list[tuple[HostArray, HostArray]]:
    """Columns and rows whose outer products sum to the point spread."""
    if isinstance(spread, float):
        reach = int(REACH * spread + 0.5)
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / spread) ** 2)
        return [(taps / taps.sum(),) * 2]
    kernel = np.array(spread or [[1.0]])
    column, row = kernel.sum(axis=1), kernel.sum(axis=0)
    if abs(np.outer(column, row) - kernel).sum() < 1e-4:
        return [(column, row)]
    rows, which = np.unique(kernel, axis=0, return_inverse=True)
    return [(1.0 * (which.ravel() == k), row) for k, row in enumerate(rows) if row.any()]


@lru_cache(8)
def response_of(geometry: Geometry | None, shape: Shape) -> Response | None:
    """For frames laid out as the model's. None is a detector that records just the intensity."""
    if not (geometry and (geometry.spectrum or geometry.point_spread or geometry.oversampling > 1)):
        return None
    lines, factor = geometry.spectrum or ((geometry.wavelength or 1, 1.0),), geometry.oversampling

    def along(axis: int, wavelength: float, taps: HostArray) -> HostArray:
        size, offset = shape[axis], factor * (geometry.beam_offset[axis] + 0.5) - 0.5
        matrix = _blurring(size, taps, factor) @ _averaging(size, factor)
        matrix = matrix @ _magnifying(size, wavelength / (geometry.wavelength or 1), offset)
        return matrix if geometry.near_field else np.fft.ifftshift(matrix)

    terms = [
        (share * along(0, wavelength, column), along(1, wavelength, row))
        for wavelength, share in lines
        for column, row in _kernel_terms(geometry.point_spread)
    ]
    down, across = map(np.array, zip(*terms, strict=True))
    return down, across


def respond(response: Response, intensity: Array) -> Array:
    """R times each of (frames, h, w)."""
    xp, (down, across) = namespace(intensity), response
    terms = (
        down[k, ...] @ intensity @ xp.matrix_transpose(across[k, ...]) for k in range(down.shape[0])
    )
    return sum(terms, next(terms))


def transposed(response: Response) -> Response:
    xp, (down, across) = namespace(response[0]), response
    return xp.matrix_transpose(down), xp.matrix_transpose(across)
