"""In-place 2-D FFTs that kernels can call: rocket-fft's, or FFTW's where that is faster."""

import ctypes
import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import rocket_fft
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...arrays import HostArray, Shape
from ..jit import kernel

ALIGNMENT = 64
FFTW_ESTIMATE = 64
_AXES = np.array([0, 1])


class Plan(NamedTuple):
    """A transform's size, with the addresses of FFTW's routine and plans (0 for rocket-fft)."""

    height: int
    width: int
    execute: int = 0
    forward: int = 0
    backward: int = 0


def row_length(width: int) -> int:
    """Pixels per buffer row: aligned, and no power of two, whose columns collide in the cache."""
    return -(-width // 16) * 16 + 8


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> HostArray:
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


@cache
def _fftw_plan(shape: Shape, dtype: np.dtype[Any]) -> Plan | None:
    """Plans from the FFTW that pyFFTW links, or None if there is none to be had."""
    prefix = "fftwf" if dtype == np.complex64 else "fftw"
    try:
        import pyfftw.pyfftw

        library = ctypes.PyDLL(pyfftw.pyfftw.__file__)  # holds the GIL: planning is not reentrant
        plan_many, execute = (library[f"{prefix}_{n}"] for n in ("plan_many_dft", "execute_dft"))
    except (ImportError, OSError, AttributeError):
        return None
    plan_many.restype = ctypes.c_void_p
    buffer = aligned_zeros((shape[0], row_length(shape[1])), dtype)
    pair = ctypes.c_int * 2
    layout = (ctypes.c_void_p(buffer.ctypes.data), pair(*buffer.shape), 1, 0)
    # Measured plans differ from run to run, and with them the last bits of a result.
    plans = [
        plan_many(2, pair(*shape), 1, *layout, *layout, sign, FFTW_ESTIMATE) for sign in (-1, 1)
    ]
    address = ctypes.cast(execute, ctypes.c_void_p).value
    return Plan(*shape, address, *plans) if address and all(plans) else None


def make_plan(shape: Shape, dtype: np.dtype[Any]) -> Plan:
    """The faster library for this shape, unless the variable MAGPIE_FFT names one."""
    choice = os.environ.get("MAGPIE_FFT", "auto")
    if choice not in ("auto", "rocket", "fftw"):
        raise ValueError(f"MAGPIE_FFT must be 'auto', 'rocket' or 'fftw'; got {choice!r}.")
    # A rule and not a timing, so that every run takes the same path.
    fftw_is_faster = all(n <= 128 and n & (n - 1) == 0 for n in shape)
    if choice == "fftw" or (choice == "auto" and fftw_is_faster):
        if (plan := _fftw_plan(shape, dtype)) is not None:
            return plan
        if choice == "fftw":
            raise ValueError("MAGPIE_FFT=fftw, but FFTW is not there. Install the fftw extra.")
    return Plan(*shape)


@intrinsic
def _call_fftw(context: Any, execute: Any, plan: Any, data: Any) -> Any:
    """Call ``execute(plan, data, data)``. Addresses are arguments, so the code can be cached."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        function = ir.FunctionType(ir.VoidType(), [pointer] * 3).as_pointer()
        plan, data = (builder.inttoptr(address, pointer) for address in arguments[1:])
        builder.call(builder.inttoptr(arguments[0], function), [plan, data, data])
        return context.get_dummy_value()

    return types.void(execute, plan, data), generate


@kernel
def transform(plane: HostArray, plan: Plan, forward: bool) -> None:
    """Transform the top-left corner of an aligned buffer. Neither direction is normalised."""
    if plan.execute:
        _call_fftw(plan.execute, plan.forward if forward else plan.backward, plane.ctypes.data)
    else:
        view = plane[: plan.height, : plan.width]
        rocket_fft.c2c(view, view, _AXES, forward, 1.0, 1)
