"""The Fourier transform along a line of packs: ours, or rocket-fft's for a large prime factor.

Ours leaves the frequencies in a scrambled order, which the way back expects. Whatever meets a
spectrum in between is stored in that order too. Neither direction is normalised.
"""

import os
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...arrays import HostArray
from .butterflies import RADICES, butterflies
from .fields import WORD, FieldType
from .jit import announcing, routine
from .primes import LARGEST_PRIME, prime_transform


class Plan(NamedTuple):
    """A transform's size, and the addresses of its routine and its tables."""

    size: int
    routine: int
    passes: int  # their number, then each one's radix, step and first twiddle
    twiddles: int


class Axis(NamedTuple):
    plan: Plan
    frequencies: HostArray  # NumPy's index of the frequency at each place of a transformed line
    tables: tuple[Any, ...]  # what the plan's addresses point to


def radices(size: int) -> list[int] | None:
    """The passes of our transform, or None if `size` has a large prime factor."""
    found: list[int] = []
    for prime in range(3, LARGEST_PRIME + 1, 2):
        while size % prime == 0:
            found, size = [prime, *found], size // prime
    if size & (size - 1):
        return None
    eights, rest = divmod(size.bit_length() - 1, 3)
    if rest == 1 and eights:
        return [*found, 4, 4, *[8] * (eights - 1)]
    return [*found, *[2**rest] * (rest > 0), *[8] * eights]


def _own_transform(line: Any, size: int, passes: Any, twiddles: Any, forward: bool) -> None:
    for i in range(passes[0]):
        row = 1 + 3 * (i if forward else passes[0] - 1 - i)
        butterflies(line, size, passes[row], passes[row + 1], twiddles, passes[row + 2], forward)


@cache
def _routine(dtype: np.dtype[Any], kind: str) -> Any:
    number = numba.from_dtype(dtype)
    tables = types.CPointer(types.int64), types.CPointer(number)
    signature = types.void(FieldType(number), types.int64, *tables, types.boolean)
    with announcing():
        if kind != "rocket":
            return routine(_own_transform if kind == "smooth" else prime_transform, signature)
        from .rocket import rocket_transform  # slow to import, and seldom needed

        return routine(rocket_transform, signature)


@cache
def _make_axis(size: int, dtype: np.dtype[Any], *, own: bool) -> Axis:
    factors = radices(size) if own else None
    passes, twiddles, span = [len(factors or [])], [np.ones(0)], size
    for radix in factors or []:
        passes += [radix, span // radix, sum(map(len, twiddles))]
        turns = np.outer(np.arange(span // radix), np.arange(1, radix)).ravel() / span
        twiddles.append(np.exp(-2j * np.pi * turns))
        if radix not in RADICES:
            twiddles.append(np.exp(-2j * np.pi * np.arange(radix) / radix))
        span //= radix
    frequencies = np.arange(size)
    if factors:
        frequencies = frequencies.reshape(factors[::-1]).T.ravel()
    tables = np.array(passes, np.int64), np.concatenate(twiddles).astype(dtype)
    kind = "rocket" if factors is None else "smooth" if set(factors) <= set(RADICES) else "primes"
    address = _routine(dtype, kind).address
    return Axis(Plan(size, address, *(x.ctypes.data for x in tables)), frequencies, tables)


def make_axis(size: int, dtype: Any) -> Axis:
    """The transform of one side of a frame. ``MAGPIE_FFT=rocket`` forces rocket-fft's."""
    choice = os.environ.get("MAGPIE_FFT", "auto")
    if choice not in ("auto", "rocket", "fftw"):
        raise ValueError(f"MAGPIE_FFT must be 'auto', 'rocket' or 'fftw'; got {choice!r}.")
    return _make_axis(size, np.dtype(dtype), own=choice != "rocket")


@intrinsic
def transform(context: Any, plan: Any, line: Any, forward: Any) -> Any:
    """Transform the first ``plan.size`` packs of a field in place."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        size, address, *tables = (builder.extract_value(values[0], i) for i in range(4))
        tables = [builder.inttoptr(table, WORD.as_pointer()) for table in tables]
        arguments = [values[1], size, *tables, values[2]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)

    return types.void(plan, line, types.boolean), generate
