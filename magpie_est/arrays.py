"""Small array-API helpers that every layer shares."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, TypeAlias, TypeVar, cast

import array_api_compat as compat
import numpy as np
from array_api_compat import device

Array: TypeAlias = Any  # of any array-API namespace
HostArray: TypeAlias = np.ndarray[Any, Any]
Shape: TypeAlias = tuple[int, int]
Numbers: TypeAlias = float | Sequence[float] | HostArray  # one, or one for each axis or gap
Function = TypeVar("Function", bound=Callable[..., Any])


LEAST_STANDARD = "2024.12"  # of the array API; `where` takes plain numbers from this one on
_NAMESPACES: dict[type, Any] = {}


def namespace(x: Array) -> Any:
    """The array API of `x`. Remembered by type, since a batch asks some hundred times."""
    if (xp := _NAMESPACES.get(type(x))) is None:
        xp = _NAMESPACES[type(x)] = compat.array_namespace(x)
    if (version := getattr(xp, "__array_api_version__", LEAST_STANDARD)) < LEAST_STANDARD:
        raise TypeError(
            f"{type(x).__module__.split('.')[0]} follows version {version} of the array API "
            f"standard, but {LEAST_STANDARD} or later is needed. Upgrade it, or pass NumPy arrays."
        )
    return xp


def is_foreign(x: Any) -> bool:
    """Whether `x` is an in-memory array of a library other than NumPy."""
    return (
        compat.is_array_api_obj(x)
        and not isinstance(x, np.ndarray | np.generic)
        and not compat.is_dask_array(x)
    )


def running_on(*things: Any) -> AbstractContextManager[Any]:
    """A context for computing with these arrays, scans or fitted estimators.

    CuPy computes on its current GPU, wherever the arrays are. JAX multiplies matrices with only
    ten bits on recent cards, unless it is told otherwise.
    """
    for thing in things:
        held: list[Any] = [getattr(thing, name, None) for name in ("probe", "frames", "probe_")]
        for x in (thing, *held):
            if compat.is_cupy_array(x):
                return type(x.device)(x.device.id)  # a new one, which no other thread has entered
            if compat.is_jax_array(x):
                import jax

                return jax.default_matmul_precision("highest")
    return nullcontext()


def on_their_device(function: Function) -> Function:
    """`function`, `running_on` its arguments."""

    @wraps(function)
    def entered(*arguments: Any, **named: Any) -> Any:
        with running_on(*arguments[::-1], *named.values()):  # `self` may be from an earlier fit
            return function(*arguments, **named)

    return cast(Function, entered)


def at_most(x: Array, bound: float) -> Array:
    """Unlike the standard's `clip`, whose wrapper for CuPy waits for the device."""
    return namespace(x).minimum(x, zeros((), x) + bound)


def to_host(x: Any) -> HostArray:
    """`x` as a NumPy array. Every device-to-host copy goes through here."""
    if not is_foreign(x):
        return np.asarray(x)
    if compat.is_cupy_array(x):
        return x.get()
    if compat.is_torch_array(x):
        return x.numpy(force=True)
    return np.from_dlpack(x, device="cpu")


def move(x: Any, like: Array, dtype: Any = None) -> Array:
    """`x` in the namespace and on the device of `like`, uncopied where it is there already."""
    xp = namespace(like)
    if is_foreign(like) and not is_foreign(x):
        x = np.require(x, requirements=["C", "W"])  # PyTorch takes no reversed or read-only one
    return xp.asarray(x, dtype=dtype, device=device(like))


def kept(x: Array) -> Array:
    """`x`, stored. JAX's compiler would compute it anew for each pixel that uses it."""
    if not compat.is_jax_array(x):
        return x
    xp = namespace(x)
    # It never repeats a sum, and has a quick one for complex numbers only.
    total = xp.sum(xp.stack([x + 0j, xp.zeros_like(x)]), axis=0)
    return total if total.dtype == x.dtype else xp.real(total)


def copy(x: Array) -> Array:
    """A writable, C-ordered copy."""
    if isinstance(x, np.ndarray):
        return np.array(x, order="C")
    xp = namespace(x)
    return xp.reshape(xp.asarray(xp.reshape(x, (-1,)), copy=True), x.shape)


def zeros(shape: tuple[int, ...], like: Array, dtype: Any = None) -> Array:
    """Zeros on the device of `like`, by default of its dtype."""
    dtype = like.dtype if dtype is None else dtype
    return namespace(like).zeros(shape, dtype=dtype, device=device(like))


def real_dtype(x: Array) -> Any:
    """The real dtype with the precision of the floating-point array `x`."""
    xp = namespace(x)
    return xp.float64 if x.dtype in (xp.float64, xp.complex128) else xp.float32


def tiny(x: Array) -> float:
    """The smallest normal number at the precision of `x`."""
    return 2.0**-1022 if real_dtype(x) == namespace(x).float64 else 2.0**-126


def abs2(x: Array) -> Array:
    """The squared magnitude of a complex array."""
    xp = namespace(x)
    real, imag = xp.real(x), xp.imag(x)
    return real * real + imag * imag


def divide(numerator: Array, denominator: Array, *, fill: float = 0.0) -> Array:
    """Division by a non-negative real array, giving `fill` where that vanishes."""
    xp = namespace(numerator)
    usable = denominator > tiny(denominator)
    return xp.where(usable, numerator / xp.where(usable, denominator, 1.0), fill)


def inner(a: Array, b: Array) -> float:
    """The inner product of complex arrays taken as real vectors."""
    xp = namespace(a)
    return float(xp.real(xp.vecdot(xp.reshape(a, (-1,)), xp.reshape(b, (-1,)))))


def are_equal(a: Array, b: Array) -> bool:
    """Whether two arrays, on any devices, have the same shape and values."""
    return np.array_equal(to_host(a), to_host(b))
