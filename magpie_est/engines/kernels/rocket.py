"""rocket-fft on a line of packs, for the sizes that our own transform lacks."""

from typing import Any

import numba
import numpy as np
import rocket_fft
from numba import types
from numba.extending import intrinsic

from .fields import window

_DOWN = np.array([0])


@intrinsic
def _memory(context: Any, line: Any) -> Any:
    """A pointer to a field's memory as complex numbers, and the lanes of a pack."""
    result = types.Tuple([types.CPointer(line.dtype), types.int64])

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = builder.extract_value(values[0], 0)
        start = builder.bitcast(start, context.get_value_type(result[0]))
        lanes = context.get_constant(types.int64, line.lanes)
        return context.make_tuple(builder, result, [start, lanes])

    return result(line), generate


def rocket_transform(line: Any, size: int, passes: Any, twiddles: Any, forward: bool) -> None:
    start, lanes = _memory(line)
    numbers = numba.carray(start, (size, lanes))
    interleaved = window(numbers, 0, lanes, lanes)
    for p in range(size):
        interleaved[p, 0] = line[p]
    rocket_fft.c2c(numbers, numbers, _DOWN, forward, 1.0, 1)
    for p in range(size):
        line[p] = interleaved[p, 0]
