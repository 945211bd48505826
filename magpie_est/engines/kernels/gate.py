"""The brightest light that any frame gives each pixel, which the gate divides by."""

from ...arrays import HostArray
from .fields import window
from .jit import entry
from .packs import if_less


@entry
def stamp_maximum(spot: HostArray, corners: HostArray, lanes: int, best: HostArray) -> None:
    """Raise `best` to `spot` at each corner. Windows may lie partly or wholly outside."""
    (height, width), stride = spot.shape, best.shape[1]
    for k in range(len(corners)):
        top, left = max(-corners[k, 0], 0), max(-corners[k, 1], 0)
        columns = min(width, stride - corners[k, 1]) - left
        source = window(spot, left, width, columns)
        target = window(best, corners[k, 0] * stride + corners[k, 1] + left, stride, columns)
        for r in range(top, min(height, best.shape[0] - corners[k, 0])):
            for strip in range((columns + lanes - 1) // lanes):
                old, new = target[r, strip], source[r, strip]
                target[r, strip] = if_less(old, new, new, old)
