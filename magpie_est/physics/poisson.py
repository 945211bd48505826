"""Poisson's likelihood in place of the amplitudes' misfit.

Half of ``model - counts log(model)`` has the negative gradient ``(counts / model - 1) / 2`` times
the wave. In terms of the amplitudes' factor f, that is ``f (1 + f / 2)``.
"""

from ..arrays import Array, at_most

MAX_WEIGHT = 4.0  # a count where the model is all but dark would otherwise pull without bound


def reweigh(factor: Array) -> Array:
    return factor * at_most(1 + 0.5 * factor, MAX_WEIGHT)
