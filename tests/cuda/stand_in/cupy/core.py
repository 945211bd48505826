"""The array, and the rules that every operation on it obeys."""

import operator
import weakref
from collections import Counter

import numpy as np

from .cuda import Device, OutOfMemoryError, card

tally = Counter()  # of "launches", "uploads", "pinned uploads" and "waits"
VIEWS = (
    "broadcast_to diagonal expand_dims flip imag moveaxis real reshape squeeze swapaxes transpose"
)
VIEWS = VIEWS.split()
CREATE = ["arange", "empty", "eye", "full", "linspace", "ones", "zeros"]
WAIT = ["nonzero", "eigh"]  # the host needs a size, or a status


def _own(values):
    """An array of the current device, which takes up its memory."""
    values = np.asarray(values)
    if card.used + values.nbytes > card.size:
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
    owner = values if values.base is None else values.base
    card.used += values.nbytes
    weakref.finalize(owner, card.free, values.nbytes)
    return ndarray(values, Device())


def _unwrapped(x, found, *, host_too=False):
    if isinstance(x, ndarray):
        found.append(x)
        return x._values
    if isinstance(x, np.ndarray) and not host_too:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(x, list | tuple):
        return type(x)(_unwrapped(item, found, host_too=host_too) for item in x)
    return x


def require_current(arrays):
    for x in arrays:
        if x.device != Device():
            raise ValueError(
                f"The device where the array resides ({x.device.id}) is different from the "
                f"current device ({Device().id})."
            )


def _wrapped(result, inputs, *, launches=1):
    if isinstance(result, list | tuple):
        return tuple(_wrapped(x, inputs, launches=launches) for x in result)
    for x in inputs:
        if isinstance(result, np.ndarray) and np.may_share_memory(result, x._values):
            return ndarray(result, x.device)
    require_current(inputs)
    tally["launches"] += launches
    return None if result is None else _own(result)


def operation(function):
    """NumPy's `function`, under CuPy's rules."""
    name = function.__name__

    def apply(*arguments, **named):
        inputs = []
        if "device" in named:
            raise TypeError(f"{name}() got an unexpected keyword argument 'device'")
        arguments = _unwrapped(arguments, inputs)
        named = {key: _unwrapped(x, inputs) for key, x in named.items()}
        if not inputs and name not in CREATE and not np.isscalar(arguments[0]):
            raise TypeError(f"{name} takes a cupy.ndarray")
        with np.errstate(all="ignore"):
            result = function(*arguments, **named)
        tally["waits"] += name in WAIT
        if is_empty := name.startswith("empty"):
            result.reshape(-1, order="A").view(np.uint8)[:] = 255  # NaN, so that reading it shows
        return _wrapped(result, [] if name.endswith("_like") else inputs, launches=not is_empty)

    apply.__name__ = name
    return apply


def array(x, dtype=None, copy=True, order="K"):
    if not isinstance(x, ndarray):
        tally["uploads"] += 1
        tally["pinned uploads"] += id(x) in card.pinned
        return _own(np.array(x, dtype, order=order))
    if not copy and x.device == Device() and np.dtype(dtype or x.dtype) == x.dtype:
        return x
    tally["launches"] += 1
    return _own(np.array(x._values, dtype, order=order))  # even from another device


def asarray(x, dtype=None):
    return array(x, dtype, copy=False)


def ascontiguousarray(x):
    require_current([x])
    return x if x._values.flags.c_contiguous else array(x, order="C")


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values, device):
        self._values, self.device = values, device

    def __getattr__(self, name):
        if name in ("shape", "dtype", "ndim", "size", "nbytes", "flags"):
            return getattr(self._values, name)
        if name in ("real", "imag", "T", "mT"):
            return operation(lambda x: getattr(x, name))(self)
        if name in ("astype", "copy", "ravel", "reshape", "view", "sum", "max", "conj"):
            return lambda *a, **k: operation(getattr(np.ndarray, name))(self, *a, **k)
        raise AttributeError(name)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __dlpack__(self, **_):
        raise BufferError("The array is on a GPU.")

    def __reduce__(self):
        return array, (self.get(),)

    def __deepcopy__(self, _):
        with self.device:
            return self.copy()

    def __len__(self):
        return len(self._values)

    def __repr__(self):
        return f"cupy.{self._values!r}"

    def get(self):
        tally["waits"] += 1
        return np.array(self._values, order="C")

    def _key(self, key, inputs):
        key = _unwrapped(key if isinstance(key, tuple) else (key,), inputs, host_too=True)
        tally["waits"] += any(isinstance(x, np.ndarray) and x.dtype == bool for x in key)
        return key if any(x is Ellipsis for x in key) else (*key, ...)

    def __getitem__(self, key):
        inputs = [self]
        return _wrapped(self._values[self._key(key, inputs)], inputs)

    def __setitem__(self, key, value):
        inputs = [self]
        key, value = self._key(key, inputs), _unwrapped(value, inputs)
        require_current(inputs)
        tally["launches"] += 1
        self._values[key] = value


def _in_place(function):
    def apply(self, other):
        inputs = [self]
        other = _unwrapped(other, inputs)
        require_current(inputs)
        tally["launches"] += 1
        with np.errstate(all="ignore"):
            function(self._values, other)
        return self

    return apply


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    _apply = operation(getattr(operator, f"__{_name}__"))
    setattr(ndarray, f"__{_name}__", _apply)
    setattr(ndarray, f"__r{_name}__", lambda a, b, apply=_apply: apply(b, a))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    setattr(ndarray, f"__{_name}__", operation(getattr(operator, f"__{_name}__")))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda x, kind=_kind: kind(x.get()))
