"""Two containers of packs, which kernels index like arrays. Neither checks its bounds.

A `Field` is the engine's own memory: `field[plane, p]` is a pack, and `field[p]` one of plane 0.
A window looks into a NumPy array: `window[row, strip]` is the pack of columns from
``strip * lanes`` on. Lanes past the window's width read as zero and are not written.
"""

import itertools
import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from .packs import Lanes, Pack, as_value, as_vector
from .vectors import INT, Vector, call, register_bytes, repeat

CACHE_LINE = 64
WORD = ir.IntType(64)
_fields_made = itertools.count()


def count_lanes(dtype: Any) -> int:
    return register_bytes() // np.finfo(dtype).dtype.itemsize


class Field:
    """Planes of packs, all zero at first. `values` has the axes (plane, pack, part, lane)."""

    def __init__(self, n_planes: int, n_packs: int, dtype: Any) -> None:
        self.kind = FieldType(numba.from_dtype(np.dtype(dtype)))
        # Planes that start alike within a page would collide in the first-level cache.
        self.n_planes, self.stride = n_planes, n_packs + 5
        shape = (n_planes, self.stride, self.kind.n_parts, self.kind.lanes)
        real = np.finfo(dtype).dtype
        size, offset = (
            int(np.prod(shape)) * real.itemsize,
            next(_fields_made) * 11 % 64 * CACHE_LINE,
        )
        memory = np.zeros(size + offset + CACHE_LINE, np.uint8)
        start = offset + -memory.ctypes.data % CACHE_LINE
        self.values = memory[start : start + size].view(real).reshape(shape)
        self.address = self.values.ctypes.data


class FieldType(Lanes):
    """An address, the packs from one plane to the next, and the number of planes."""


class WindowType(Lanes):
    """An address, the items from one row to the next, and the width."""


@register_model(FieldType)
@register_model(WindowType)
class _ThreeWords(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        members = [kind.vector.element.as_pointer(), WORD, WORD]
        super().__init__(manager, kind, ir.LiteralStructType(members))


typeof_impl.register(Field)(lambda field, _: field.kind)


@unbox(FieldType)
def _unbox(kind: FieldType, field: Any, c: Any) -> Any:
    words = []
    for name in ("address", "stride", "n_planes"):
        number = c.pyapi.object_getattr_string(field, name)
        words.append(c.pyapi.long_as_longlong(number))
        c.pyapi.decref(number)
    words[0] = c.builder.inttoptr(words[0], kind.vector.element.as_pointer())
    return NativeValue(cgutils.make_anonymous_struct(c.builder, words))


class Access:
    """Writes the instructions that reach into a field or a window."""

    def __init__(self, builder: Any, kind: Lanes, value: Any) -> None:
        self.builder, self.kind = builder, kind
        self.start, self.stride, self.extent = (builder.extract_value(value, i) for i in range(3))

    def address(self, outer: Any, inner: Any) -> Any:
        builder, kind = self.builder, self.kind
        unit = kind.n_parts * (kind.lanes if isinstance(kind, FieldType) else 1)
        rows = builder.mul(builder.mul(outer, self.stride), WORD(unit))
        packs = builder.mul(inner, WORD(kind.n_parts * kind.lanes))
        return builder.gep(builder.gep(self.start, [rows]), [packs])

    def _parts(self, plane: Any, p: Any) -> list[Any]:
        first = self.builder.bitcast(self.address(plane, p), self.kind.vector.as_pointer())
        return [self.builder.gep(first, [INT(i)]) for i in range(self.kind.n_parts)]

    def load(self, plane: Any, p: Any) -> Vector:
        return Vector(self.builder, [self.builder.load(x) for x in self._parts(plane, p)])

    def store(self, plane: Any, p: Any, x: Vector) -> None:
        for part, address in zip(x.parts, self._parts(plane, p), strict=True):
            self.builder.store(part, address)

    def _clipping(self, row: Any, strip: Any) -> tuple[Any, Any, Any]:
        """A pointer to a pack's reals, whether all of them are inside, and a mask of those."""
        builder, kind = self.builder, self.kind
        count = kind.lanes * kind.n_parts
        pointer = ir.VectorType(kind.vector.element, count).as_pointer()
        room = builder.sub(self.extent, builder.mul(strip, WORD(kind.lanes)))
        rooms = repeat(builder, builder.trunc(room, INT), count)
        mask = builder.icmp_signed(
            "<", rooms.type([i // kind.n_parts for i in range(count)]), rooms
        )
        fits = builder.icmp_signed(">=", room, WORD(kind.lanes))
        return builder.bitcast(self.address(row, strip), pointer), fits, mask

    def load_clipped(self, row: Any, strip: Any) -> Vector:
        builder, (pointer, fits, mask) = self.builder, self._clipping(row, strip)
        vector = pointer.type.pointee
        memory = cgutils.alloca_once(builder, vector)
        with builder.if_else(fits, likely=True) as (whole, partial):
            with whole:
                builder.store(builder.load(pointer, align=4), memory)
            with partial:
                arguments = (vector, vector, pointer, INT(4), mask, vector(None))
                builder.store(call(builder, "llvm.masked.load.{}.p0", *arguments), memory)
        values = Vector(builder, [builder.load(memory)])
        return values.split() if self.kind.n_parts == 2 else values

    def store_clipped(self, row: Any, strip: Any, x: Vector) -> None:
        builder, (pointer, fits, mask) = self.builder, self._clipping(row, strip)
        (values,) = (x.interleaved() if self.kind.n_parts == 2 else x).parts
        with builder.if_else(fits, likely=True) as (whole, partial):
            with whole:
                builder.store(values, pointer, align=4)
            with partial:
                arguments = (values.type, ir.VoidType(), values, pointer, INT(4), mask)
                call(builder, "llvm.masked.store.{}.p0", *arguments)


def _indices(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    if isinstance(kind, types.Integer):
        return [WORD(0), context.cast(builder, value, kind, types.int64)]
    pairs = zip(cgutils.unpack_tuple(builder, value), kind, strict=True)
    return [context.cast(builder, item, own, types.int64) for item, own in pairs]


def _is_container(kind: Any) -> bool:
    return isinstance(kind, FieldType | WindowType)


type_callable(operator.getitem)(lambda _: lambda a, i: Pack(a.dtype) if _is_container(a) else None)
type_callable(operator.setitem)(lambda _: lambda a, i, x: types.void if _is_container(a) else None)
type_callable(len)(lambda _: lambda a: types.int64 if isinstance(a, FieldType) else None)
lower_builtin(len, FieldType)(lambda _, builder, __, values: builder.extract_value(values[0], 2))


@lower_builtin(operator.getitem, FieldType, types.Any)
@lower_builtin(operator.getitem, WindowType, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    access = Access(builder, signature.args[0], values[0])
    load = access.load if isinstance(access.kind, FieldType) else access.load_clipped
    return as_value(
        context, builder, load(*_indices(context, builder, signature.args[1], values[1]))
    )


@lower_builtin(operator.setitem, FieldType, types.Any, types.Any)
@lower_builtin(operator.setitem, WindowType, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    access = Access(builder, signature.args[0], values[0])
    store = access.store if isinstance(access.kind, FieldType) else access.store_clipped
    x = as_vector(context, builder, signature.args[2], values[2], access.kind)
    outer, inner = _indices(context, builder, signature.args[1], values[1])
    store(outer, inner, x)
    return context.get_dummy_value()


@intrinsic
def view(context: Any, field: Any, plane: Any, p: Any, n_planes: Any) -> Any:
    """`n_planes` of a field from `plane` on, each from pack `p` on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        access = Access(builder, field, values[0])
        words = [access.address(values[1], values[2]), access.stride, values[3]]
        return cgutils.make_anonymous_struct(builder, words)

    return field(field, types.int64, types.int64, types.int64), generate


@intrinsic
def window(context: Any, array: Any, offset: Any, stride: Any, width: Any) -> Any:
    """A window into a C-ordered array, whose first row starts `offset` items in."""
    kind = WindowType(array.dtype)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        start = builder.bitcast(builder.gep(data, [values[1]]), kind.vector.element.as_pointer())
        return cgutils.make_anonymous_struct(builder, [start, *values[2:]])

    if array.layout != "C":
        return None
    return kind(array, types.int64, types.int64, types.int64), generate


@intrinsic
def prefetch(context: Any, pixels: Any, row: Any, strip: Any) -> Any:
    """Ask for a pack of a window to be cached. This reads nothing, so any place is safe."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        byte = ir.IntType(8).as_pointer()
        start = builder.bitcast(Access(builder, pixels, values[0]).address(*values[1:]), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, INT, INT, INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        size = pixels.n_parts * register_bytes()
        for offset in range(size, 0, -CACHE_LINE):  # it shares its first line with the last pack
            line = builder.gep(start, [WORD(offset - 1)])
            builder.call(function, [line, INT(0), INT(2), INT(1)])  # to read, second level, data

    return types.void(pixels, types.int64, types.int64), generate


@intrinsic
def doubled(context: Any, field: Any, p: Any, half: Any) -> Any:
    """Half of ``field[p]``, with each number twice: prolongation along a row."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        count = field.lanes // 2
        start = Access(builder, field, values[0]).address(WORD(0), values[1])
        halves = builder.bitcast(start, ir.VectorType(field.vector.element, count).as_pointer())
        places = [builder.add(values[2], WORD(2 * part)) for part in range(field.n_parts)]
        x = Vector(builder, [builder.load(builder.gep(halves, [i]), align=4) for i in places])
        return as_value(context, builder, x.shuffled([i // 2 for i in range(field.lanes)]))

    return Pack(field.dtype)(field, types.int64, types.int64), generate


@intrinsic
def transpose(context: Any, source: Any, target: Any) -> Any:
    """Copy a field's first square of packs to another's, exchanging packs and lanes."""
    lanes, near = source.lanes, 128 // source.real.bitwidth

    def exchanged(rows: list[Vector]) -> list[Vector]:
        # Shuffles within each 128 bits are the cheap ones, so whole such groups move last.
        for _ in range(near.bit_length() - 1):
            rows = [
                rows[i - i % near + i % near // 2].shuffled(
                    [
                        j - j % near + i % 2 * near // 2 + j % near // 2 + j % 2 * lanes
                        for j in range(lanes)
                    ],
                    rows[i - i % near + i % near // 2 + near // 2],
                )
                for i in range(lanes)
            ]
        for bit in (1 << k for k in range(near.bit_length() - 1, lanes.bit_length() - 1)):
            rows = [
                rows[i & ~bit].shuffled(
                    [(j & ~bit | i & bit) + (lanes if j & bit else 0) for j in range(lanes)],
                    rows[i | bit],
                )
                for i in range(lanes)
            ]
        return rows

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        pointer = source.vector.as_pointer()
        old, new = (builder.bitcast(builder.extract_value(x, 0), pointer) for x in values)
        with cgutils.for_range(builder, WORD(source.n_parts)) as part:
            places = [[builder.add(part.index, WORD(source.n_parts * i))] for i in range(lanes)]
            rows = [Vector(builder, [builder.load(builder.gep(old, i))]) for i in places]
            for row, place in zip(exchanged(rows), places, strict=True):
                builder.store(row.parts[0], builder.gep(new, place))

    return types.void(source, target), generate
