"""A check of a MATLAB variable's tags, because SciPy's reader crashes on some damaged ones."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..files import FileError, check_fits_in_memory

HEADER_BYTES, MATRIX, COMPRESSED = 128, 14, 15
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
NUMBER_CLASSES, IS_COMPLEX = range(6, 16), 0x800
DAMAGED = "is no array of numbers, or is damaged. Save it again as a plain array."


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # a small element, which shares its tag's eight bytes
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            data = data[8:]
        else:
            yield kind, data[8 : 8 + size]
            data = data[8 + size + (0 if kind == COMPRESSED else -size % 8) :]


def check_variable(path: Path, name: str) -> None:
    data = memoryview(np.memmap(path, np.uint8, "r"))  # type: ignore[arg-type]
    order, found = "<" if bytes(data[126:128]) == b"IM" else ">", False
    for kind, body in _elements(data[HEADER_BYTES:], order):
        if kind == COMPRESSED:
            head = zlib.decompressobj().decompress(body, 1024)
            if name.encode() not in head:
                continue
            check_fits_in_memory(name, size := 8 + struct.unpack_from(f"{order}II", head)[1])
            whole = memoryview(zlib.decompressobj().decompress(body, size))
            kind, body = next(_elements(whole, order))
        parts = list(_elements(body, order)) if kind == MATRIX else []
        if len(parts) >= 3 and bytes(parts[2][1]) == name.encode():
            flags, found = struct.unpack_from(f"{order}I", parts[0][1])[0], True
            numbers = [kind in NUMBER_TYPES for kind, _ in parts[3:]]
            is_whole = len(parts[0][1]) == 8 and numbers == [True] * (
                2 if flags & IS_COMPLEX else 1
            )
            if flags & 0xFF not in NUMBER_CLASSES or not is_whole:
                raise FileError(f"{name} {DAMAGED}")
    if not found:
        raise FileError(f"{name} {DAMAGED}")
