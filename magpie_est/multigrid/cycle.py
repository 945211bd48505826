"""The algorithm MAGPS, reduced to a V-cycle on the gradient.

On coarse grid l the paper's gradient, regularisation and probe intensity all carry the factor
W_u of that grid. It cancels in the grid's own step and matters only as a weight in the next
restriction. Levels therefore store their arrays without it, and a bin whose probe values cancel
gives its finite limit instead of 0/0.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..arrays import Array, namespace, tiny
from .transfer import prolong, restrict
from .weights import regularization_weight


class Level(NamedTuple):
    """The real weights of one grid."""

    intensity: Array
    """``|Q|^2`` of this grid, over `coherence`."""
    regularization: Array
    """``u`` of this grid, over `coherence`."""
    coherence: Array | None
    """The paper's ``W_u``. None stands for 1."""

    def restrict(self, x: Array) -> Array:
        """Take `x` to the next coarser grid."""
        return restrict(x if self.coherence is None else self.coherence * x)


def rpie_regularization(intensity: Array, alpha: float) -> Array:
    """rPIE's ``u = alpha (max |Q|^2 - |Q|^2)``, from ``intensity = |Q|^2``."""
    return alpha * (namespace(intensity).max(intensity) - intensity)


def build_levels(
    intensity: Array, regularization: Array, n_levels: int, probe: Array | None = None
) -> list[Level]:
    """The hierarchy of weights, finest grid first.

    Parameters
    ----------
    intensity, regularization : arrays of shape (..., h, w)
        ``|Q|^2``, summed over any modes, and ``u``.
    n_levels : int
        How many coarse grids to add.
    probe : array of shape (h, w), optional
        With it, the weights are the paper's. Without it ``W_u = 1``, which needs the intensity
        alone and so also serves several modes and a probe that changes.

    Returns
    -------
    list of Level
    """
    levels = [Level(intensity, regularization, None)]
    for _ in range(n_levels):
        fine, coherence = levels[-1], None
        if probe is not None:
            coherence, probe = regularization_weight(probe), restrict(probe)
        levels.append(
            Level(fine.restrict(fine.intensity), fine.restrict(fine.regularization), coherence)
        )
    return levels


def v_cycle(descent: Array, levels: Sequence[Level], gate: Array | None = None) -> Array:
    """The update that MAGPS adds to a window. With one level it is rPIE's.

    Parameters
    ----------
    descent : array of shape (..., h, w)
        The negative gradient ``conj(Q) (R - Q z)``.
    levels : sequence of Level
        From `build_levels`.
    gate : array of shape (..., h, w), optional
        The share of the coarse correction that each pixel receives. None is the paper's: all.

    Returns
    -------
    array of shape (..., h, w)
    """
    level, *coarser = levels
    step = 1 / (level.regularization + level.intensity + tiny(descent))
    if not coarser:
        return descent * step
    # (descent + u * correction) * step, in place to spare a batch its temporaries.
    update = prolong(v_cycle(level.restrict(descent), coarser), descent.shape)
    update *= level.regularization
    if gate is not None:
        update *= gate
    update += descent
    update *= step
    return update


def format_levels(levels: Sequence[Level]) -> str:
    """A table of each level's grid, its share of the pixels and its mean weights.

    `carried` is ``u / (u + |Q|^2)``: how much of the coarser correction a pixel keeps.
    """
    xp = namespace(levels[0].intensity)
    sizes = [level.intensity.shape[-2] * level.intensity.shape[-1] for level in levels]
    lines = ["level         grid  pixels  mean W_u  carried"]
    for index, (intensity, u, coherence) in enumerate(levels):
        grid = "{} x {}".format(*intensity.shape[-2:])
        weight = 1.0 if coherence is None else float(xp.mean(coherence))
        carried = float(xp.mean(u / (u + intensity + tiny(u))))
        share = sizes[index] / sum(sizes)
        lines.append(f"{index:5d}  {grid:>11}  {share:6.1%}  {weight:8.3f}  {carried:7.3f}")
    return "\n".join(lines)
