"""Packs of eight real or complex numbers, as a Numba type with arithmetic.

Left to itself, LLVM vectorises complex loops with shuffles that cross the halves of a register,
and those take longer than the arithmetic. A pack keeps real and imaginary parts apart, in the
order that shuffles within each half give. Only this module knows that order. The code is
generic LLVM, so it compiles for any processor.

`load` and `store` are for the engine's own buffers, whose rows are padded. Rows of other arrays
go through `load_clipped` and `store_clipped`: lanes past the end read as zero and are not written.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..jit import FAST_MATH

LANES = 8
_ORDER = (0, 1, 4, 5, 2, 3, 6, 7)  # the pixel in each lane; it is its own inverse
_FLAGS = tuple(sorted(FAST_MATH))
_INT = ir.IntType(32)
_ALIGN = 4

Parts = list[Any]  # one LLVM vector for a real pack, two for a complex one


class Pack(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.real = getattr(dtype, "underlying_float", dtype)
        self.n_parts = 1 if self.real == dtype else 2
        super().__init__(name=f"Pack({dtype})")


@register_model(Pack)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: Pack) -> None:
        vector = ir.VectorType(manager.lookup(pack.real).get_value_type(), LANES)
        super().__init__(manager, pack, ir.LiteralStructType([vector] * pack.n_parts))


class _Emitter:
    """The few LLVM instructions that packs are made of."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def sub(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=_FLAGS)

    def mul(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=_FLAGS)

    def shuffle(self, a: Any, lanes: Any, b: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(a, a if b is None else b, mask)

    def repeat(self, scalar: Any, count: int) -> Any:
        single = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return self.shuffle(self.builder.insert_element(single, scalar, _INT(0)), [0] * count)

    def call(self, name: str, vector: Any, result: Any, *arguments: Any) -> Any:
        bits = 32 if isinstance(vector.element, ir.FloatType) else 64
        name = name.format(f"v{vector.count}f{bits}")
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        flags = _FLAGS if "masked" not in name else ()
        return self.builder.call(function, arguments, fastmath=flags)

    def address(self, row: Any, start: Any, count: int) -> Any:
        """A pointer to `count` items of a row, as one vector of reals."""
        pack = Pack(row[0].dtype)
        vector = ir.VectorType(self.context.get_value_type(pack.real), count * pack.n_parts)
        data = self.context.make_array(row[0])(self.context, self.builder, row[1]).data
        return self.builder.bitcast(self.builder.gep(data, [start]), vector.as_pointer())

    def room(self, row: Any, start: Any) -> tuple[Any, Any]:
        """Whether a whole pack fits in a row from `start` on, and a mask of the reals that do."""
        builder, n_parts = self.builder, Pack(row[0].dtype).n_parts
        shape = self.context.make_array(row[0])(self.context, builder, row[1]).shape
        room = builder.sub(builder.extract_value(shape, 0), start)
        rooms = self.repeat(builder.trunc(room, _INT), LANES * n_parts)
        items = ir.Constant(rooms.type, [i // n_parts for i in range(LANES * n_parts)])
        return builder.icmp_signed(">=", room, room.type(LANES)), builder.icmp_signed(
            "<", items, rooms
        )

    def unpack(self, memory: Any, copies: int = 1) -> Parts:
        n = copies * memory.type.count // LANES
        return [
            self.shuffle(memory, [n * (i // copies) + part for i in _ORDER]) for part in range(n)
        ]

    def pack(self, x: Parts) -> Any:
        return self.shuffle(
            x[0], [i + LANES * part for i in _ORDER for part in range(len(x))], x[-1]
        )


def _operation(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic of `emit(e, *arguments)`, whose type is `result(*argument types)`.

    Packs come and go as `Parts`; a row comes as its type and value.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arguments = [
                [builder.extract_value(value, i) for i in range(kind.n_parts)]
                if isinstance(kind, Pack)
                else (kind, value)
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            out = emit(_Emitter(context, builder), *arguments)
            if isinstance(signature.return_type, Pack):
                return cgutils.make_anonymous_struct(builder, out)
            return context.get_dummy_value() if out is None else out

        def typer(context: Any, *kinds: Any) -> Any:
            kinds = tuple(types.intp if isinstance(k, types.Integer) else k for k in kinds)
            if any(isinstance(k, types.Array) and (k.ndim, k.layout) != (1, "C") for k in kinds):
                return None
            return result(*kinds)(*kinds), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        typer.__signature__ = inspect.signature(emit)  # type: ignore[attr-defined]
        return intrinsic(typer)

    return decorate


def _of_row(row: Any, *_: Any) -> Pack:
    return Pack(row.dtype)


def _widest(*packs: Pack) -> Pack:
    return max(packs, key=lambda pack: pack.n_parts)


def _real(pack: Pack, *_: Any) -> Pack:
    return Pack(pack.real)


@_operation(_of_row)
def load(e: _Emitter, row: Any, start: Any) -> Parts:
    """``row[start : start + LANES]``."""
    return e.unpack(e.builder.load(e.address(row, start, LANES), align=_ALIGN))


@_operation(_of_row)
def load_twice(e: _Emitter, row: Any, start: Any) -> Parts:
    """``row[start : start + LANES // 2]``, each item twice: prolongation along a row."""
    return e.unpack(e.builder.load(e.address(row, start, LANES // 2), align=_ALIGN), copies=2)


@_operation(lambda *_: types.void)
def store(e: _Emitter, row: Any, start: Any, x: Parts) -> None:
    """``row[start : start + LANES] = x``."""
    e.builder.store(e.pack(x), e.address(row, start, LANES), align=_ALIGN)


@_operation(_of_row)
def load_clipped(e: _Emitter, row: Any, start: Any) -> Parts:
    builder, pointer, (fits, mask) = e.builder, e.address(row, start, LANES), e.room(row, start)
    vector = pointer.type.pointee
    memory = cgutils.alloca_once(builder, vector)
    with builder.if_else(fits, likely=True) as (whole, partial):
        with whole:
            builder.store(builder.load(pointer, align=_ALIGN), memory)
        with partial:
            arguments = (pointer, _INT(_ALIGN), mask, vector(None))
            builder.store(e.call("llvm.masked.load.{}.p0", vector, vector, *arguments), memory)
    return e.unpack(builder.load(memory))


@_operation(lambda *_: types.void)
def store_clipped(e: _Emitter, row: Any, start: Any, x: Parts) -> None:
    memory, pointer, (fits, mask) = e.pack(x), e.address(row, start, LANES), e.room(row, start)
    with e.builder.if_else(fits, likely=True) as (whole, partial):
        with whole:
            e.builder.store(memory, pointer, align=_ALIGN)
        with partial:
            arguments = (memory, pointer, _INT(_ALIGN), mask)
            e.call("llvm.masked.store.{}.p0", memory.type, ir.VoidType(), *arguments)


@_operation(lambda *_: types.void)
def prefetch(e: _Emitter, row: Any, start: Any) -> None:
    """Ask for ``row[start]`` to be cached. This reads nothing, so any `start` is safe."""
    pointer = e.builder.bitcast(e.address(row, start, LANES), ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(e.builder.module, kind, "llvm.prefetch.p0")
    e.builder.call(function, [pointer, _INT(0), _INT(3), _INT(1)])  # to read, keep, as data


@_operation(_widest)
def sum_pairs(e: _Emitter, left: Parts, right: Parts) -> Parts:
    """The sums of neighbouring pixels in two consecutive packs: restriction along a row."""
    lanes = [2 * i // LANES * LANES + _ORDER[2 * i % LANES] for i in _ORDER]
    return [
        e.add(e.shuffle(a, lanes, b), e.shuffle(a, [lane + 1 for lane in lanes], b))
        for a, b in zip(left, right, strict=True)
    ]


@_operation(Pack)
def splat(e: _Emitter, scalar: Any) -> Parts:
    """A pack with `scalar` in every lane."""
    is_complex = isinstance(scalar.type, ir.LiteralStructType)
    parts = [e.builder.extract_value(scalar, i) for i in (0, 1)] if is_complex else [scalar]
    return [e.repeat(part, LANES) for part in parts]


@_operation(lambda pack: pack.real)
def total(e: _Emitter, x: Parts) -> Any:
    """The sum over the lanes of a real pack."""
    vector = x[0].type
    return e.call("llvm.vector.reduce.fadd.{}", vector, vector.element, vector.element(0), x[0])


@_operation(_widest)
def conj(e: _Emitter, x: Parts) -> Parts:
    return [x[0], e.builder.fneg(x[1], flags=_FLAGS)]


@_operation(_real)
def dot(e: _Emitter, a: Parts, b: Parts) -> Parts:
    """``Re(conj(a) b)``, so ``dot(a, a)`` is the squared magnitude."""
    return [e.add(e.mul(a[0], b[0]), e.mul(a[1], b[1]))]


@_operation(_real)
def sqrt(e: _Emitter, x: Parts) -> Parts:
    return [e.call("llvm.sqrt.{}", x[0].type, x[0].type, x[0])]


@_operation(lambda a, b, x, y: x)
def if_less(e: _Emitter, a: Parts, b: Parts, x: Parts, y: Parts) -> Parts:
    """``x if a < b else y``, lane by lane."""
    less = e.builder.fcmp_ordered("<", a[0], b[0])
    return [e.builder.select(less, p, q) for p, q in zip(x, y, strict=True)]


@_operation(_widest)
def _add(e: _Emitter, a: Parts, b: Parts) -> Parts:
    return [e.add(p, q) for p, q in zip(a, b, strict=True)]


@_operation(_widest)
def _subtract(e: _Emitter, a: Parts, b: Parts) -> Parts:
    return [e.sub(p, q) for p, q in zip(a, b, strict=True)]


@_operation(_widest)
def _multiply(e: _Emitter, a: Parts, b: Parts) -> Parts:
    if len(a) == len(b) == 2:
        real = e.sub(e.mul(a[0], b[0]), e.mul(a[1], b[1]))
        return [real, e.add(e.mul(a[0], b[1]), e.mul(a[1], b[0]))]
    return [e.mul(p, q) for p in a for q in b]


@_operation(_widest)
def _divide(e: _Emitter, a: Parts, b: Parts) -> Parts:
    (real,) = b
    return [e.builder.fdiv(part, real, flags=_FLAGS) for part in a]


def _register(symbol: Any, operation: Any) -> None:
    @overload(symbol)
    def implement(a, b):  # type: ignore[no-untyped-def]  # Numba compares these signatures
        if isinstance(a, Pack) and isinstance(b, Pack):
            return lambda a, b: operation(a, b)
        return None


_register(operator.add, _add)
_register(operator.sub, _subtract)
_register(operator.mul, _multiply)
_register(operator.truediv, _divide)
