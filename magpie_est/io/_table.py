"""Position tables, as control systems write them and as spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._arrays import HostArray
from ._files import FileError
from ._units import PIXELS, length_unit, metres_per

MAX_BYTES = 2**29
BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
STARTS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[+-]?[.,]?\d""")
AXES = {"y": 0, "row": 0, "rows": 0, "x": 1, "col": 1, "column": 1, "columns": 1}
COUNTERS = {"index", "frame", "idx", "point", "n", "no", "id"}


class Table(NamedTuple):
    positions: HostArray
    unit: str | None
    caveats: list[str]


class Row(NamedTuple):
    line: int
    cells: list[str]


def _decode(raw: bytes) -> str:
    encoding = next(
        (name for marks, name in BYTE_ORDER_MARKS if raw.startswith(marks)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and raw.count(0) > len(raw) // 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # the Western code pages agree on digits and on the micro sign
    text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return re.sub("[\ufeff\u200b\x1a\0]", "", text)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # blanks, but a bracketed unit belongs to the name before it
        cells = re.findall(r'"[^"]*"|\S+(?:\s*[(\[][^)\]]*[)\]])?', line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _delimiter(line: str) -> str | None:
    """The one that finds the most numbers. A comma comes last, as it may be a decimal mark."""
    return max((";", "\t", "|", None, ","), key=lambda d: sum(map(_is_number, _split(line, d))))


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def _rows(text: str) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows of data. Titles, comments and empty rows are skipped."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    for start, (_, line) in enumerate(lines):
        delimiter = _delimiter(line)
        numbers = sum(map(_is_number, cells := _split(line, delimiter)))
        words = sum(bool(cell) for cell in cells) - numbers
        above = _split(lines[start - 1][1].lstrip("#% "), delimiter) if start else []
        # A row under a header is data even if faulty, so that it is reported and not skipped.
        named = any(_axis(cell) is not None for cell in above) and STARTS_WITH_NUMBER.match(line)
        if not line.lstrip().startswith(("#", "%")) and (named or numbers >= max(2, words)):
            body = [(n, row) for n, row in lines[start:] if not row.lstrip().startswith(("#", "%"))]
            rows = [Row(n, _split(row, delimiter)) for n, row in body]
            return (above if any(_axis(cell) is not None for cell in above) else None), rows
    raise FileError("it has no rows of numbers. Save the positions as a table of y and x columns.")


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[XY])", " ", heading).lower())


def _axis(heading: str) -> int | None:
    words = [
        re.sub(r"^(?:pos|sam|sample|pp)?([xy])(?:pos)?$", r"\1", word) for word in _words(heading)
    ]
    axes = {AXES[word] for word in words if word in AXES}
    return axes.pop() if len(axes) == 1 else None


def _unit(heading: str) -> str | None:
    if bracket := re.search(r"[(\[]\s*([^)\]]+)[)\]]", heading):
        if (unit := length_unit(bracket[1])) is None:
            raise FileError(
                f"the unit in the heading {heading!r} is unknown. Use px, m, mm, um or nm."
            )
        return unit
    words = _words(heading)
    unit = next(filter(None, map(length_unit, words[:0:-1])), None)
    return unit or (PIXELS if {"row", "col", "column"} & set(words) else None)


def _numbers(rows: list[Row], columns: list[int]) -> HostArray:
    cells = []
    for row in rows:
        for column in columns:
            cell = row.cells[column] if column < len(row.cells) else ""
            if not _is_number(cell):
                raise FileError(
                    f"line {row.line}, column {column + 1} has {cell!r}, not a plain number. "
                    "Correct it, or start the line with # to skip it."
                )
            cells.append((row.line, cell))
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas and (
        any("." in c for _, c in cells) or all(COULD_BE_THOUSANDS.fullmatch(c) for _, c in commas)
    ):
        raise FileError(
            f"line {commas[0][0]} has {commas[0][1]!r}, with a decimal or thousands comma. "
            "Save the table with decimal points and no thousands separators."
        )
    values = [float(re.sub("[dD]", "e", cell.replace(",", "."))) for _, cell in cells]
    return np.reshape(values, (-1, len(columns)))


def _columns(header: list[str] | None, rows: list[Row]) -> list[int]:
    """The columns of the row and the column positions."""
    filled = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if header is None:
        if len(filled) != 2:
            raise FileError(
                f"it has {len(filled)} columns and no header. Add one that names y and x."
            )
        return filled
    if filled[-1] >= len(header):
        line = next(row.line for row in rows if any(row.cells[len(header) :]))
        raise FileError(f"line {line} has more cells than the header. Give each column a heading.")
    found = [[i for i, heading in enumerate(header) if _axis(heading) == axis] for axis in (0, 1)]
    if [len(columns) for columns in found] != [1, 1]:
        raise FileError(
            f"the header {header} must name exactly one y (or row) and one x (or column)."
        )
    return [found[0][0], found[1][0]]


def read_table(path: Path) -> Table:
    if path.stat().st_size > MAX_BYTES:
        raise FileError("it is too large for a table of positions. Check the path.")
    header, rows = _rows(_decode(path.read_bytes()))
    rows = [row for row in rows if row.cells != header]  # joined files repeat it
    columns = _columns(header, rows)
    positions = _numbers(rows, columns)
    if header is None:
        caveat = f"{path.name} has no header with y and x, so its columns are taken as (y, x)."
        return Table(positions, None, [caveat])
    counters = [i for i, heading in enumerate(header) if heading.lower() in COUNTERS]
    if counters and all(
        row.cells[counters[0] :][:1] and row.cells[counters[0]].isdecimal() for row in rows
    ):
        positions = positions[np.argsort(_numbers(rows, counters[:1])[:, 0], kind="stable")]
    first, second = (_unit(header[column]) for column in columns)
    if first == second:
        return Table(positions, first, [])
    if first in (None, PIXELS) or second in (None, PIXELS):
        raise FileError(f"the header {header} gives y and x different kinds of unit. Use the same.")
    return Table(positions * [metres_per(str(first)), metres_per(str(second))], "m", [])
