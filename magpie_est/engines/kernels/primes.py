"""The transform of a side with a prime factor above 5, whose pass is a plain matrix product.

With a transform in every lane, that beats a general library up to primes of about a hundred.
"""

from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

from .butterflies import butterflies
from .fields import WORD
from .jit import kernel

LARGEST_PRIME = 127


@intrinsic
def _scratch(context: Any, like: Any) -> Any:
    """A field of `LARGEST_PRIME` packs on the stack."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        memory = cgutils.alloca_once(builder, like.vector, size=like.n_parts * LARGEST_PRIME)
        start = builder.bitcast(memory, like.vector.element.as_pointer())
        return cgutils.make_anonymous_struct(builder, [start, WORD(0), WORD(1)])

    return like(like), generate


@kernel
def _prime_pass(
    line: Any, size: int, radix: int, step: int, table: Any, offset: int, forward: bool
) -> None:
    """As `butterflies`. The roots of unity follow the pass's twiddles in `table`."""
    x, roots, half = _scratch(line), offset + step * (radix - 1), radix // 2
    for block in range(0, size, step * radix):
        for j in range(step):
            first, twiddles = block + j, offset + j * (radix - 1) - 1
            x[0] = total = line[first]
            for q in range(1, half + 1):
                a, b = line[first + q * step], line[first + (radix - q) * step]
                if not forward:
                    a *= table[twiddles + q].conjugate()
                    b *= table[twiddles + radix - q].conjugate()
                x[q], x[radix - q] = a + b, (a - b) * (1j if forward else -1j)
                total += a + b
            line[first] = total
            for k in range(1, half + 1):
                even, odd, turn = x[0], x[0] * 0.0, 0
                for q in range(1, half + 1):
                    turn += k - radix if turn + k >= radix else k
                    even += x[q] * table[roots + turn].real
                    odd += x[radix - q] * table[roots + turn].imag
                a, b = even + odd, even - odd
                if forward:
                    a, b = a * table[twiddles + k], b * table[twiddles + radix - k]
                line[first + k * step], line[first + (radix - k) * step] = a, b


def prime_transform(line: Any, size: int, passes: Any, twiddles: Any, forward: bool) -> None:
    for i in range(passes[0]):
        row = 1 + 3 * (i if forward else passes[0] - 1 - i)
        radix, step, offset = passes[row], passes[row + 1], passes[row + 2]
        if radix > 5 and radix != 8:
            _prime_pass(line, size, radix, step, twiddles, offset, forward)
        else:
            butterflies(line, size, radix, step, twiddles, offset, forward)
