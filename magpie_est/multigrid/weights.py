"""The weights that carry a frame's surrogate problem to the coarse grid (section 4.1)."""

from ..arrays import Array, abs2, divide, namespace
from .transfer import prolong, restrict


def _bin_intensity(probe: Array) -> Array:
    return prolong(restrict(abs2(probe)), probe.shape)


def object_weight(probe: Array) -> Array:
    """``W_z = |Q|^2 / (I_H^h I_h^H |Q|^2)``; 1 in a bin without light."""
    return divide(abs2(probe), _bin_intensity(probe), fill=1.0)


def wave_weight(probe: Array) -> Array:
    """``W_R = (I_H^h Q_H) W_z / Q``, with ``Q`` cancelled so that its zeros do no harm."""
    xp = namespace(probe)
    return divide(prolong(restrict(probe), probe.shape) * xp.conj(probe), _bin_intensity(probe))


def regularization_weight(probe: Array) -> Array:
    """``W_u = |Q_H|^2 / (I_h^H |Q|^2)``, on the coarse grid; 1 in a bin without light."""
    return divide(abs2(restrict(probe)), restrict(abs2(probe)), fill=1.0)


def coarsen(z: Array, probe: Array, revised: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """The coarse problem of the algorithm MAGPS.

    The solvers never form it, because `v_cycle` gives the same update from the gradient alone.

    Parameters
    ----------
    z, probe, revised, u : arrays of shape (h, w)
        The window, the probe, the revised exit wave and the regularisation.

    Returns
    -------
    z, probe, revised, u : arrays
        The same four on the coarse grid.
    """
    return (
        restrict(object_weight(probe) * z),
        restrict(probe),
        restrict(wave_weight(probe) * revised),
        regularization_weight(probe) * restrict(u),
    )
