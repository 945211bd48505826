"""One pass of a Cooley-Tukey transform over a line of packs, written as LLVM instructions.

Every lane holds a transform of its own, so a twiddle factor is one number for the whole pack and
no lane ever moves. Forward passes decimate in frequency and backward passes undo them in turn.
"""

import cmath
import math
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .fields import WORD, Access
from .packs import as_vector
from .vectors import Vector

RADICES = (2, 3, 4, 5, 8)
EXACT = ("contract",)  # reordering the sums would cost accuracy


def _rotated(x: Vector, numerator: int, denominator: int) -> Vector:
    """`x` times a root of unity, in as few operations as that root allows."""
    quarters, rest = divmod(4 * numerator % (4 * denominator), denominator)
    if 2 * rest == denominator:
        x = (x + x.times_i()) * math.sqrt(0.5)
    elif rest:
        root = cmath.exp(0.5j * math.pi * rest / denominator)
        x = x * root.real + x.times_i() * root.imag
    for _ in range(quarters):
        x = x.times_i()
    return x


def _odd_dft(x: list[Vector], sign: int) -> list[Vector]:
    n, result = len(x), dict(enumerate(x))
    pairs = {j: (x[j] + x[n - j], x[j] - x[n - j]) for j in range(1, n // 2 + 1)}
    result[0] = sum((both for both, _ in pairs.values()), x[0])
    for k in pairs:
        angles = {j: 2 * math.pi * j * k / n for j in pairs}
        even = sum((pairs[j][0] * math.cos(angles[j]) for j in pairs), x[0])
        first, *rest = (pairs[j][1] * (sign * math.sin(angles[j])) for j in pairs)
        odd = sum(rest, first).times_i()
        result[k], result[n - k] = even + odd, even - odd
    return [result[k] for k in range(n)]


def _dft(x: list[Vector], sign: int) -> list[Vector]:
    n = len(x)
    if n % 2:
        return _odd_dft(x, sign)
    even = _dft(x[::2], sign)
    odd = [_rotated(y, sign * k, n) for k, y in enumerate(_dft(x[1::2], sign))]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _butterfly(
    line: Access, start: Any, step: Any, radix: int, sign: int, twiddles: list[Vector]
) -> None:
    builder = line.builder
    places = [builder.add(start, builder.mul(step, WORD(j))) for j in range(radix)]
    x = [Vector(builder, line.load(WORD(0), place).parts, EXACT) for place in places]
    if sign > 0 and twiddles:
        x[1:] = [y * w.conj() for y, w in zip(x[1:], twiddles, strict=True)]
    x = _dft(x, sign)
    if sign < 0 and twiddles:
        x[1:] = [y * w for y, w in zip(x[1:], twiddles, strict=True)]
    for place, y in zip(places, x, strict=True):
        line.store(WORD(0), place, y)


def _pass(
    context: Any, line: Access, size: Any, step: Any, table: Any, radix: int, sign: int
) -> None:
    builder, kind = line.builder, line.kind
    span = builder.mul(step, WORD(radix))
    with builder.if_else(builder.icmp_signed("==", step, WORD(1))) as (last, earlier):
        with last, cgutils.for_range_slice(builder, WORD(0), size, WORD(radix)) as (start, _):
            _butterfly(line, start, WORD(1), radix, sign, [])
        with earlier, cgutils.for_range(builder, step) as offset:
            row = builder.gep(table, [builder.mul(offset.index, WORD(radix - 1))])
            numbers = [builder.load(builder.gep(row, [WORD(j)])) for j in range(radix - 1)]
            twiddles = [as_vector(context, builder, kind.dtype, w, kind) for w in numbers]
            with cgutils.for_range_slice(builder, offset.index, size, span) as (start, _):
                _butterfly(line, start, step, radix, sign, twiddles)


@intrinsic
def butterflies(
    context: Any, line: Any, size: Any, radix: Any, step: Any, table: Any, offset: Any, forward: Any
) -> Any:
    """Combine each `radix` packs that lie `step` apart, with twiddles from ``table[offset:]``."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        field, size, radix, step, table, offset, forward = values
        access, twiddles = Access(builder, line, field), builder.gep(table, [offset])
        for sign, wanted in ((-1, forward), (1, builder.not_(forward))):
            for own in RADICES:
                chosen = builder.and_(wanted, builder.icmp_signed("==", radix, WORD(own)))
                with builder.if_then(chosen):
                    _pass(context, access, size, step, twiddles, own, sign)

    word = types.int64
    return types.void(line, word, word, word, table, word, types.boolean), generate
