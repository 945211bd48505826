"""A bowl in the image's phase, which a beam that moves with the scan puts there.

A lens under a steady beam gives the very same frames. So a bowl is suspect if it stands out from
the sample's other broad features, and the sample's shadow does not have its shape.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import HostArray
from ...metrics import remove_phase_ramp
from ...scan.statistics import lit_frames
from ..regions import cubic_surface

LEAST_SIDE = 8  # pixels; a smaller image cannot show one
DEGREE = 4  # of the polynomial that describes the broad phase
MOST_POINTS = 64  # along each side, at which the phase's slopes are taken
N_ROUNDS = 8  # of the fit that learns to ignore edges
STANDS_OUT = 8.0  # times the higher terms' power; chance gives as much once in 150 times
SAME_SHAPE = 0.7  # the squared correlation of the bowl with the sample's shadow


class Bowl(NamedTuple):
    rms: float  # radians
    prominence: float  # its power for each term, over that of the higher terms
    curvature: HostArray  # the phase is half of r @ curvature @ r
    rest: float  # the rms of the image's contrast without it, under a blur


def _slopes_of_terms(points: HostArray, degrees: range) -> HostArray:
    """Both slopes of each monomial of these degrees, with a column for each monomial."""
    y, x = points
    powers = [(i, degree - i) for degree in degrees for i in range(degree, -1, -1)]
    down = [i * y ** max(i - 1, 0) * x**j for i, j in powers]
    across = [j * y**i * x ** max(j - 1, 0) for i, j in powers]
    return np.concatenate([down, across], axis=1).T


def _robust_fit(terms: HostArray, values: HostArray, trust: HostArray) -> HostArray:
    """The coefficients that fit the flat parts of a sample, whatever its edges do."""
    weights = trust
    for _ in range(N_ROUNDS):
        coefficients = np.linalg.lstsq(terms * weights[:, None], values * weights)[0]
        misses = np.abs(values - terms @ coefficients)
        typical = np.quantile(misses, 0.5, weights=trust + 1e-30, method="inverted_cdf")
        weights = trust / np.hypot(1, misses / (typical + 1e-30))
    return coefficients


def measure(image: HostArray, blur: float) -> Bowl:
    """The bowl of a well-lit image, from the slopes of its phase."""
    stride, half_side = max(image.shape) // MOST_POINTS + 1, max(image.shape) / 2
    offsets = np.indices(image.shape) - np.reshape(image.shape, (2, 1, 1)) / 2
    steps = [image[1:, :-1] * image[:-1, :-1].conj(), image[:-1, 1:] * image[:-1, :-1].conj()]
    beats = np.array([ndimage.uniform_filter(x, stride)[::stride, ::stride] for x in steps]).ravel()
    points = offsets[:, :-1:stride, :-1:stride].reshape(2, -1) / half_side
    trust = np.sqrt(np.abs(beats))  # an opaque part has no phase

    # Terms that are orthonormal where the image is open: 2 for a ramp, 3 for a bowl, and the rest.
    monomials = _slopes_of_terms(points, range(1, DEGREE + 1))
    triangle = np.asarray(np.linalg.qr(monomials * np.c_[trust], mode="r"))
    terms = monomials @ np.linalg.pinv(triangle)
    sizes = _robust_fit(terms, half_side * np.angle(beats), trust)
    prominence = np.mean(sizes[2:5] ** 2) / (np.mean(sizes[5:] ** 2) + 1e-30)
    yy, yx, xx = np.linalg.lstsq(triangle[:5, :5], sizes[:5])[0][2:]

    curvature = np.array([[2 * yy, yx], [yx, 2 * xx]]) / half_side**2
    phase = np.einsum("irc,ij,jrc->rc", offsets, curvature, offsets) / 2
    rest = np.std(ndimage.gaussian_filter(remove_phase_ramp(image * np.exp(-1j * phase)), blur))
    variance = np.cov(phase.ravel(), aweights=np.abs(image).ravel() ** 2 + 1e-30, ddof=0)
    return Bowl(float(np.sqrt(variance)), float(prominence), curvature, float(rest))


def casts_shadow(bowl: Bowl, positions: HostArray, totals: HostArray) -> bool:
    """Whether the frames' counts follow the bowl, as they do behind a lens that absorbs."""
    is_lit = lit_frames(totals)
    offsets = positions[is_lit] - positions[is_lit].mean(axis=0)
    depths = np.sum(offsets @ bowl.curvature * offsets, axis=1)
    shadow = cubic_surface(offsets, np.log(totals[is_lit]))
    # Where the lens's axis lies is open, as the ramp is.
    plane = np.linalg.qr(np.c_[np.ones(len(offsets)), offsets])[0]
    depths, shadow = (x - plane @ (plane.T @ x) for x in (depths, shadow))
    return bool((depths @ shadow) ** 2 > SAME_SHAPE * (depths @ depths) * (shadow @ shadow))
