"""Priors for the `prior` of `MAGPIE` and `RPIE`: functions from an image to a likelier one.

They are scikit-learn objects, so a search can vary ``prior__weight``, and a result stores them.
"""

from .gradient import Smoothness, TotalVariation

__all__ = ["Smoothness", "TotalVariation"]

PRIORS = {cls.__name__: cls for cls in (Smoothness, TotalVariation)}
