"""The priors that penalise the image's gradient."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from array_api_compat import is_array_api_obj

from ..arrays import Array, copy, namespace, on_their_device, tiny
from ..typed_base import BaseEstimator
from . import flux


class GradientPrior(BaseEstimator, ABC):
    """A penalty on the differences between neighbouring pixels."""

    weight: float
    n_iter: int

    @abstractmethod
    def _shrinkage(self) -> flux.Shrinkage:
        """The proximal map of the penalty's conjugate."""

    @on_their_device
    def __call__(self, image: Array) -> Array:
        """A new image, with the shape, dtype and device of this real or complex one."""
        self._check_parameters()
        self._check_image(image)
        xp = namespace(image)
        if xp.isdtype(image.dtype, "real floating"):
            return copy(xp.real(self(image + 0j)))
        if self.weight < tiny(image):
            return copy(image)
        if isinstance(image, np.ndarray):
            from . import compiled  # loads Numba

            return compiled.denoise(image, self._shrinkage(), int(self.n_iter))
        return flux.denoise(image, self._shrinkage(), int(self.n_iter))

    def _check_parameters(self) -> None:
        owner, weight, n_iter = type(self).__name__, self.weight, self.n_iter
        if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= weight < math.inf:
            raise ValueError(f"{owner}'s weight must be a finite float >= 0; got {weight!r}.")
        if isinstance(n_iter, bool) or not isinstance(n_iter, Integral) or n_iter < 1:
            raise ValueError(f"{owner}'s n_iter must be an int >= 1; got {n_iter!r}.")

    def _check_image(self, image: Array) -> None:
        owner = type(self).__name__
        if not is_array_api_obj(image):
            raise TypeError(f"{owner} takes an image as an array; got a {type(image).__name__}.")
        xp = namespace(image)
        dtypes = xp.float32, xp.float64, xp.complex64, xp.complex128
        if image.ndim != 2 or 0 in image.shape or image.dtype not in dtypes:
            raise ValueError(
                f"{owner} takes one 2-D image, real or complex, in single or double precision; "
                f"got shape {tuple(image.shape)} and dtype {image.dtype}."
            )


@dataclass(eq=False, repr=False)
class TotalVariation(GradientPrior):
    """Flatten the image's noise and keep its edges, for a sample of uniform regions.

    Called with an image z, it steps towards the x that minimises
    ``sum(|x - z|^2) / 2 + weight * sum(|grad x|)``. The gradient's length is taken over both
    axes and over the real and imaginary parts, so a constant phase makes no difference.

    Parameters
    ----------
    weight : float >= 0, default 0.01
        In the unit of the image, whose magnitude is usually near 1. Differences between
        neighbouring pixels of up to about five times the weight are taken for noise.
    n_iter : int >= 1, default 3
        Steps in each call, each of which reaches one pixel further. A few are enough in a fit,
        which calls the prior after every epoch. The minimiser itself may take hundreds.

    Examples
    --------
    >>> import numpy as np
    >>> TotalVariation(weight=0.1, n_iter=200)(np.array([[0.0, 0.1, 1.0, 0.9]])).round(3)
    array([[0.1, 0.1, 0.9, 0.9]])
    """

    weight: float = 0.01
    n_iter: int = 3

    def _shrinkage(self) -> flux.Shrinkage:
        return flux.Shrinkage(bound=float(self.weight), factor=1.0)


@dataclass(eq=False, repr=False)
class Smoothness(GradientPrior):
    """Damp the image's fine detail, for a sample without sharp edges.

    Called with an image z, it steps towards the x that minimises
    ``sum(|x - z|^2) / 2 + weight * sum(|grad x|^2) / 2``.

    Parameters
    ----------
    weight : float >= 0, default 0.1
        About the square of the distance, in pixels, over which one call smooths.
    n_iter : int >= 1, default 3
        As in `TotalVariation`. A weight above 1 needs more to take its full effect.

    Examples
    --------
    >>> import numpy as np
    >>> Smoothness(weight=0.5, n_iter=50)(np.array([[0.0, 1.0]])).round(3)
    array([[0.25, 0.75]])
    """

    weight: float = 0.1
    n_iter: int = 3

    def _shrinkage(self) -> flux.Shrinkage:
        weight = float(self.weight)
        return flux.Shrinkage(bound=math.inf, factor=weight / (weight + flux.STEP))
