"""Moving arrays between grids (section 2.2)."""

from array_api_compat import is_jax_array

from ..arrays import Array, kept, namespace, zeros


def restrict(fine: Array) -> Array:
    """The restriction ``I_h^H``: the mean of each 2 x 2 bin.

    An odd side is padded with zeros, so that every shape has a full hierarchy.

    Examples
    --------
    >>> import numpy as np
    >>> restrict(np.ones((2, 3)))
    array([[1. , 0.5]])
    """
    xp = namespace(fine)
    if fine.shape[-2] % 2:
        fine = xp.concat([fine, zeros((*fine.shape[:-2], 1, fine.shape[-1]), fine)], axis=-2)
    rows = fine[..., 0::2, :] + fine[..., 1::2, :]
    if rows.shape[-1] % 2:
        rows = xp.concat([rows, zeros((*rows.shape[:-1], 1), rows)], axis=-1)
    return kept(0.25 * (rows[..., 0::2] + rows[..., 1::2]))


def prolong(coarse: Array, shape: tuple[int, ...] | None = None) -> Array:
    """The prolongation ``I_H^h = 4 (I_h^H)^T``: each value repeated over its bin.

    `shape`, that of the fine grid, is needed only where a side of it is odd.
    """
    xp = namespace(coarse)
    *batch, height, width = coarse.shape
    if is_jax_array(coarse):  # each library is far quicker at one of the two
        fine = xp.repeat(xp.repeat(kept(coarse), 2, axis=-1), 2, axis=-2)
    else:
        columns = xp.reshape(xp.stack([coarse, coarse], axis=-1), (*batch, height, 2 * width))
        fine = xp.reshape(xp.stack([columns, columns], axis=-2), (*batch, 2 * height, 2 * width))
    return fine if shape is None else fine[..., : shape[-2], : shape[-1]]


def max_levels(shape: tuple[int, ...]) -> int:
    """How many restrictions take `shape` to a single pixel: 7 for 128 x 128."""
    return (max(shape[-2:]) - 1).bit_length()
