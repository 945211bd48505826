"""LLVM vectors with Python's arithmetic, for the code that writes the kernels' instructions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils

from .jit import FAST_MATH

INT = ir.IntType(32)
FLAGS = tuple(sorted(FAST_MATH))


@cache
def register_bytes() -> int:
    """The vector width of the processor that Numba compiles for."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    have = features.split(",")
    return 64 if "+avx512f" in have else 32 if {"+avx", "+avx2"} & set(have) else 16


def shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT, len(lanes)), list(lanes)))


def repeat(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT(0))
    return shuffle(builder, single, single, [0] * count)


def call(builder: Any, name: str, vector: Any, result: Any, *arguments: Any, **options: Any) -> Any:
    """Call the version of an LLVM intrinsic that takes vectors of type `vector`."""
    bits = 32 if isinstance(vector.element, ir.FloatType) else 64
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = name.format(f"v{vector.count}f{bits}")
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options
    )


@dataclass
class Vector:
    """One LLVM vector of reals, or two for the real and imaginary parts of complex numbers."""

    builder: Any
    parts: list[Any]
    flags: tuple[str, ...] = FLAGS

    def like(self, *parts: Any) -> "Vector":
        return Vector(self.builder, list(parts), self.flags)

    @property
    def lanes(self) -> int:
        return self.parts[0].type.count

    @property
    def real(self) -> "Vector":
        return self.like(self.parts[0])

    @property
    def imag(self) -> "Vector":
        return self.like(self.parts[1])

    def _each(self, name: str, pairs: Any) -> "Vector":
        return self.like(*(getattr(self.builder, name)(a, b, flags=self.flags) for a, b in pairs))

    def __add__(self, other: "Vector") -> "Vector":
        return self._each("fadd", zip(self.parts, other.parts, strict=True))

    def __sub__(self, other: "Vector") -> "Vector":
        return self._each("fsub", zip(self.parts, other.parts, strict=True))

    def __neg__(self) -> "Vector":
        return self.like(*(self.builder.fneg(part, flags=self.flags) for part in self.parts))

    def __mul__(self, other: "Vector | float") -> "Vector":
        if not isinstance(other, Vector):
            other = self.like(self.parts[0].type([other] * self.lanes))
        if len(self.parts) == len(other.parts) == 2:
            a, b, c, d = self.real, self.imag, other.real, other.imag
            return self.like(*(a * c - b * d).parts, *(a * d + b * c).parts)
        return self._each("fmul", [(a, b) for a in self.parts for b in other.parts])

    def __truediv__(self, other: "Vector") -> "Vector":
        (real,) = other.parts
        return self._each("fdiv", [(part, real) for part in self.parts])

    def conj(self) -> "Vector":
        return self.like(self.parts[0], *(-self.imag).parts)

    def times_i(self) -> "Vector":
        return self.like(*(-self.imag).parts, self.parts[0])

    def shuffled(self, lanes: Sequence[int], other: "Vector | None" = None) -> "Vector":
        """The given lanes of this vector followed by `other`."""
        pairs = zip(self.parts, (other or self).parts, strict=True)
        return self.like(*(shuffle(self.builder, a, b, lanes) for a, b in pairs))

    def split(self) -> "Vector":
        """From alternating real and imaginary parts, as NumPy stores them."""
        return self.like(*(self.shuffled(range(i, self.lanes, 2)).parts[0] for i in (0, 1)))

    def interleaved(self) -> "Vector":
        """The inverse of `split`."""
        lanes = [i // 2 + i % 2 * self.lanes for i in range(2 * self.lanes)]
        return self.real.shuffled(lanes, self.imag)
