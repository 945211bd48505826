"""A pack: as many real or complex numbers as fill a vector register, as a Numba type.

Real and imaginary parts lie in separate registers, so complex arithmetic shuffles nothing. A plain
number that meets a pack takes its precision and fills its lanes.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .vectors import FLAGS, INT, Vector, call, register_bytes, repeat


class Lanes(types.Type):
    """What packs and their containers know of their numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.real = dtype, getattr(dtype, "underlying_float", dtype)
        self.n_parts = 1 if self.real == dtype else 2
        self.lanes = 8 * register_bytes() // self.real.bitwidth
        element = ir.FloatType() if self.real.bitwidth == 32 else ir.DoubleType()
        self.vector = ir.VectorType(element, self.lanes)
        super().__init__(name=f"{type(self).__name__}({dtype}x{self.lanes})")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.dtype,)


class Pack(Lanes):
    pass


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        super().__init__(manager, pack, ir.LiteralStructType([pack.vector] * pack.n_parts))


def as_vector(context: Any, builder: Any, kind: Any, value: Any, like: Lanes) -> Vector:
    """A pack, or a number at the precision of `like`."""
    if isinstance(kind, Pack):
        return Vector(builder, [builder.extract_value(value, i) for i in range(kind.n_parts)])
    parts = [value]
    if isinstance(kind, types.Complex):
        parts, kind = [builder.extract_value(value, i) for i in (0, 1)], kind.underlying_float
    parts = [context.cast(builder, part, kind, like.real) for part in parts]
    return Vector(builder, [repeat(builder, part, like.lanes) for part in parts])


def as_value(context: Any, builder: Any, result: Any) -> Any:
    if isinstance(result, Vector):
        return cgutils.make_anonymous_struct(builder, result.parts)
    return context.get_dummy_value() if result is None else result


def _first_pack(kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Pack)), None)


def _widest(*kinds: Any) -> Pack:
    real = _first_pack(kinds).real
    if any(isinstance(getattr(kind, "dtype", kind), types.Complex) for kind in kinds):
        return Pack(types.complex64 if real.bitwidth == 32 else types.complex128)
    return Pack(real)


def _real(*kinds: Any) -> Pack:
    return Pack(_first_pack(kinds).real)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like, pairs = _first_pack(signature.args), zip(signature.args, values, strict=True)
        vectors = [as_vector(context, builder, kind, value, like) for kind, value in pairs]
        return as_value(context, builder, emit(*vectors))

    return generate


def _operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of a function of `Vector`s. Its type is `result(*argument types)`."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(context: Any, *kinds: Any) -> Any:
            return result(*kinds)(*kinds), _generator(emit)

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        first = inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        parameters = [first, *inspect.signature(emit).parameters.values()]
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return intrinsic(typer)

    return decorate


def _register(symbol: Any, emit: Any) -> None:
    type_callable(symbol)(lambda _: lambda a, b: _first_pack([a, b]) and _widest(a, b))
    for kinds in ((Pack, Pack), (Pack, types.Number), (types.Number, Pack)):
        lower_builtin(symbol, *kinds)(_generator(emit))


for _name in ("add", "sub", "mul", "truediv"):
    _register(getattr(operator, _name), getattr(operator, _name))
    _register(getattr(operator, f"i{_name}"), getattr(operator, _name))


@intrinsic
def zero(context: Any, like: Any) -> Any:
    """A real pack of zeros, at the precision of a pack or a field."""
    return Pack(like.real)(like), lambda _, builder, *__: cgutils.make_anonymous_struct(
        builder, [like.vector(None)]
    )


@intrinsic
def tiny(context: Any, like: Any) -> Any:
    """The smallest normal number at the precision of a pack or a field."""
    value = 2.0**-126 if like.real.bitwidth == 32 else 2.0**-1022
    return like.real(like), lambda *_: like.vector.element(value)


@_operation(_widest)
def conj(x: Vector) -> Vector:
    return x.conj()


@_operation(_real)
def dot(a: Vector, b: Vector) -> Vector:
    """``Re(conj(a) b)``, so ``dot(a, a)`` is the squared magnitude."""
    return a.real * b.real + a.imag * b.imag


@_operation(_real)
def sqrt(x: Vector) -> Vector:
    (part,) = x.parts
    return x.like(call(x.builder, "llvm.sqrt.{}", part.type, part.type, part, fastmath=FLAGS))


@_operation(lambda a, b, x, y: _widest(a, b, x, y))
def if_less(a: Vector, b: Vector, x: Vector, y: Vector) -> Vector:
    """``x if a < b else y``, lane by lane. A NaN in `a` gives `y`."""
    less = a.builder.fcmp_ordered("<", a.parts[0], b.parts[0])
    return a.like(*(a.builder.select(less, p, q) for p, q in zip(x.parts, y.parts, strict=True)))


@_operation(_real)
def lane_numbers(like: Vector) -> Vector:
    """0, 1, 2 and so on."""
    return like.like(like.parts[0].type([float(i) for i in range(like.lanes)]))


@_operation(lambda pack: pack.real)
def total(x: Vector) -> Any:
    """The sum over the lanes of a real pack."""
    while x.lanes > 1:
        x = x.shuffled(range(x.lanes // 2)) + x.shuffled(range(x.lanes // 2, x.lanes))
    return x.builder.extract_element(x.parts[0], INT(0))


@_operation(lambda pack: pack.real)
def largest(x: Vector) -> Any:
    """The maximum over the lanes of a real pack."""
    kind = x.parts[0].type
    return call(x.builder, "llvm.vector.reduce.fmax.{}", kind, kind.element, x.parts[0])


@_operation(_widest)
def sum_pairs(left: Vector, right: Vector) -> Vector:
    """The sums of neighbouring lanes in two consecutive packs: restriction along a row."""
    even, odd = (left.shuffled(range(i, 2 * left.lanes, 2), right) for i in (0, 1))
    return even + odd
