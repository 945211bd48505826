"""Position tables, as control systems write them and as spreadsheets save them."""

import codecs
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..arrays import HostArray
from .files import FileError
from .units import PIXELS, length_unit, metres_per

MAX_BYTES = 2**29
BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")  # but not a spreadsheet's #DIV/0!
AXES = {"y": 0, "row": 0, "rows": 0, "x": 1, "col": 1, "column": 1, "columns": 1}
COUNTERS = ("frame", "index", "idx")
POSSIBLE_COUNTERS = ("point", "no", "id", "n")  # these may count something else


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


def _is_data(line: str) -> bool:
    cells = [cell for cell in _split(line, _delimiter(line)) if cell]
    numbers = sum(map(_is_number, cells))
    is_sentence = _delimiter(line) is None and not _is_number(cells[0] if cells else "")
    return numbers >= max(2, len(cells) / 2) and not (is_sentence or COMMENT.match(line))


def _headings(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line that may be a header, which is often written as a comment."""
    return _split(line.lstrip("#% "), delimiter)


def _is_header(cells: list[str]) -> bool:
    return {0, 1} <= set(map(_axis, cells)) and not any(map(_is_number, cells))


def _is_heading(cell: str) -> bool:
    """Whether a cell says what its column holds: an axis, a counter or a length."""
    has_unit = any(map(length_unit, _words(cell)[1:]))
    return _axis(cell) is not None or cell.lower() in COUNTERS or has_unit


def _rows(text: str) -> tuple[list[str] | None, list[Row]]:
    """The header, if any, and the rows of data. Titles, comments and empty rows are skipped."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t,;|"')]
    first = next((i for i, (_, line) in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise FileError("it has no rows of numbers. Save the positions as columns y and x.")
    delimiter, header = _delimiter(lines[first][1]), None
    for index in reversed(range(first)):
        if _is_header(cells := _headings(lines[index][1], delimiter)):
            # All that follows a header is data, so that a faulty row is reported and not skipped.
            header, first = cells, index + 1
            break
    else:
        previous = lines[first - 1][1] if first else ""
        above, headings = _split(previous, delimiter), _headings(previous, delimiter)
        width = len(_split(lines[first][1], delimiter))
        if len(above) == width and any(map(_is_number, above)):
            first -= 1  # a faulty row, not a title
        elif len(headings) == width and any(map(_is_heading, headings)):
            header = headings  # it lacks y or x, and is refused for that
    body = [(n, line) for n, line in lines[first:] if not COMMENT.match(line)]
    return header, [Row(n, _split(line, delimiter)) for n, line in body]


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


def _check_marks(cells: list[tuple[int, str]]) -> None:
    """Refuse numbers such as 1,234 unless the rest of the table shows what the mark means."""
    commas, points = ([(n, cell) for n, cell in cells if mark in cell] for mark in ",.")
    marked = commas or points
    # Points with three decimals in every cell are just a fixed format.
    unclear = all(COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in marked) and len(points) < len(
        cells
    )
    if (commas and points) or (marked and unclear):
        raise FileError(
            f"line {marked[0][0]} has {marked[0][1]!r}, which may mark decimals or thousands. Save "
            "every number with a decimal point, and with no thousands separators."
        )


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
    _check_marks(cells)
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


def _frame_order(header: list[str], rows: list[Row]) -> HostArray:
    """The rows' order by the column that numbers the frames, or as they stand without one."""
    headings = [heading.lower() for heading in header]
    for name in filter(headings.__contains__, COUNTERS + POSSIBLE_COUNTERS):
        column = headings.index(name)
        numeric = [column < len(row.cells) and _is_number(row.cells[column]) for row in rows]
        if not (any(numeric) if name in COUNTERS else all(numeric)):
            continue  # file names, say
        numbers = _numbers(rows, [column])[:, 0]
        order = np.argsort(numbers, kind="stable")
        steps = np.diff(numbers[order])
        if name in COUNTERS and not steps.all():
            row = rows[order[np.argmin(steps) + 1]]
            raise FileError(
                f"line {row.line} repeats {name} {row.cells[column]}. Number each frame once, or "
                "remove that column to take the rows as they stand."
            )
        if name in COUNTERS or (steps == 1).all():
            return order
    return np.arange(len(rows))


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
    positions = positions[_frame_order(header, rows)]
    first, second = (_unit(header[column]) for column in columns)
    if first == second:
        return Table(positions, first, [])
    if first in (None, PIXELS) or second in (None, PIXELS):
        raise FileError(f"the header {header} gives y and x different kinds of unit. Use the same.")
    return Table(positions * [metres_per(str(first)), metres_per(str(second))], "m", [])
