"""A strict stand-in for CuPy, on NumPy, with two imaginary GPUs.

It refuses what CuPy refuses: implicit conversion, NumPy operands, and arrays of a device that is
not the current one. `core.tally` counts what a real card would be asked to do.
"""

import numpy as _np

from . import cuda, fft, linalg  # noqa: F401
from .core import VIEWS as _VIEWS
from .core import array, asarray, ascontiguousarray, ndarray  # noqa: F401
from .core import operation as _operation
from .raw import RawModule  # noqa: F401

__version__ = "0 (a stand-in)"
_PLAIN = """dtype bool_ intp int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32
    float64 complex64 complex128 integer floating complexfloating issubdtype finfo iinfo pi inf nan
    e newaxis broadcast_shapes"""
_COMPUTED = """abs absolute add all angle any arange arccos arccosh arcsin arcsinh arctan arctan2
    arctanh argmax argmin argsort broadcast_arrays ceil concatenate conj cos count_nonzero cumsum
    divide equal exp eye floor full full_like greater invert isfinite isinf isnan left_shift less
    linspace log log1p logical_and logical_not logical_or matmul max maximum mean min minimum
    multiply negative nonzero ones ones_like power prod repeat right_shift roll round sign sin sort
    sqrt square stack std subtract sum take tensordot var where zeros zeros_like empty empty_like"""
globals().update({name: getattr(_np, name) for name in _PLAIN.split()})
globals().update({name: _operation(getattr(_np, name)) for name in (*_COMPUTED.split(), *_VIEWS)})


def _add_at(target, index, values):
    if target.dtype.kind == "c":
        raise TypeError("cupy.add.at only supports integers and real floating-point numbers")
    _operation(_np.add.at)(target, index, values)


globals()["add"].at = _add_at


def _dtypes(function):
    return lambda *xs: function(*(x.dtype if isinstance(x, ndarray) else x for x in xs))


result_type, can_cast = _dtypes(_np.result_type), _dtypes(_np.can_cast)


def is_available():
    return True


class _Pool:
    """It keeps nothing that has been freed, and has no limit."""

    def free_bytes(self):
        return 0

    def used_bytes(self):
        return cuda.card.used

    def get_limit(self):
        return 0


get_default_memory_pool = _Pool
