"""A probe that varies: frame k's first mode is ``Q + sum_j w_kj V_j``.

A basis holds the modes, then the variations V. It may be a spectrum, since the model is linear.
"""

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, HostArray, namespace

NEIGHBOURS = 4


def vary(basis: Array, weights: Array) -> Array:
    """Each frame's own modes, of shape (frames, modes, h, w)."""
    xp, (n_frames, count) = namespace(basis), weights.shape
    modes, variations = basis[: basis.shape[0] - count, ...], basis[basis.shape[0] - count :, ...]
    first = modes[0, ...] + xp.tensordot(weights, variations, axes=1)
    if modes.shape[0] == 1:
        return first[:, None, ...]
    others = xp.broadcast_to(modes[None, 1:, ...], (n_frames, modes.shape[0] - 1, *first.shape[1:]))
    return xp.concat([first[:, None, ...], others], axis=1)


def share_out(pull: Array, basis: Array, weights: Array) -> tuple[Array, list[Array]]:
    """The adjoint of `vary`: the pull on the basis, and the parts of that on each weight."""
    xp, first = namespace(pull), pull[:, 0, ...]
    on_variations = xp.tensordot(xp.conj(weights).T, first, axes=1)
    on_weights = xp.tensordot(first, xp.conj(basis[pull.shape[1] :, ...]), axes=((1, 2), (1, 2)))
    parts = [part(on_weights[:, j]) for j in range(weights.shape[1]) for part in (xp.real, xp.imag)]
    return xp.concat([xp.sum(pull, axis=0), on_variations]), parts


def from_neighbours(values: HostArray, known: HostArray, wanted: HostArray) -> HostArray:
    """Per-frame `values` at other positions: a frame's own, or else its neighbours' mean."""
    count = min(NEIGHBOURS, len(known))
    distance, nearest = KDTree(known).query(wanted, k=list(range(1, count + 1)))
    closeness = np.where(distance[:, :1] == 0, distance == 0, 1 / np.maximum(distance, 1e-9) ** 2)
    closeness /= closeness.sum(axis=1, keepdims=True)
    return np.einsum("kn,kn...->k...", closeness, values[nearest])
