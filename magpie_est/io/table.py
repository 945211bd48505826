"""Position tables, as control systems write them and as spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import HostArray
from . import headings, spec
from .files import FileError, check_declared_size
from .headings import COUNTERS
from .units import PIXELS, metres_per

MAX_BYTES = 2**29
MAX_CELLS = 2**25  # of a workbook's sheet
MAX_TITLE_LINES = 2000  # above the first row of numbers, not counting comments
MAX_HEADING = 300  # characters that are looked at
BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?")
ACCOUNTANTS_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
COMMENT = re.compile(r"\s*(%|```|#(?![A-Z/0]+[!?]|N/A))")  # but not a spreadsheet's #DIV/0!
QUOTED_CELL = re.compile(r'(?<![^,;|\t\r\n]) ?"((?:[^"]|"")*+)"(?![^,;|\t\r\n])')
BREAK_IN_CELL = "\0"


class Table(NamedTuple):
    positions: HostArray
    unit: str | None
    caveats: list[str]
    grid: tuple[int, int] | None = None  # if it was given as (ny, nx, 2)
    is_prepared: bool = False  # in the pixels of the frames after cropping and binning
    indexes: HostArray | None = None  # the frames' numbers, where a column has them
    frames: HostArray | None = None  # the file's own that a result had, in its order
    label: str = ""  # of a scan, in a file of several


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
        cells = re.findall(r'"[^"]*"|\S+(?:\s*[(\[][^)\]]{0,300}[)\]])?', line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [ACCOUNTANTS_MINUS.sub(r"-\1\2", cell.strip().strip("\"'").strip()) for cell in cells]


def _delimiter(line: str) -> str | None:
    """The one that finds the most numbers. A comma comes last, as it may be a decimal mark."""
    return max((";", "\t", "|", None, ","), key=lambda d: sum(map(_is_number, _split(line, d))))


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def _value(cell: str) -> float:
    return float(cell.lower().replace("d", "e").replace(",", "."))


def _is_data(line: str) -> bool:
    if COMMENT.match(line):
        return False
    delimiter = _delimiter(line)
    cells = [cell for cell in _split(line, delimiter) if cell]
    numbers = sum(map(_is_number, cells))
    is_sentence = delimiter is None and not _is_number(cells[0] if cells else "")
    return numbers >= max(2, len(cells) / 2) and not is_sentence


def _lines(text: str, first_line: int = 1) -> list[tuple[int, str]]:
    """The lines that are not empty, with their numbers. A quoted cell may span several."""

    def on_one_line(cell: re.Match[str]) -> str:
        parts = cell[0].splitlines()
        # Two stray quotes, such as ditto marks, must not swallow the rows between them.
        if len(parts) == 1 or any(map(_is_data, cell[1].splitlines())):
            return cell[0]
        return BREAK_IN_CELL.join(parts)

    lines, number = [], first_line
    for joined in QUOTED_CELL.sub(on_one_line, text).splitlines():
        line = joined.replace(BREAK_IN_CELL, " ")
        if line.strip(' \t,;|"'):
            lines.append((number, line))
        number += 1 + joined.count(BREAK_IN_CELL)
    return lines


def _first_data(lines: list[tuple[int, str]]) -> int | None:
    """Which of the lines is the first row of numbers."""
    uncommented = (i for i, (_, line) in enumerate(lines) if not COMMENT.match(line))
    return next((i for i in islice(uncommented, MAX_TITLE_LINES) if _is_data(lines[i][1])), None)


def _headings(line: str, delimiter: str | None, width: int) -> list[str]:
    """The cells of a line that may be a header, which is often written as a comment."""
    line = re.sub(r"^\s*(#L\s|[#%\s]*)", "", line) if COMMENT.match(line) else line
    cells = _split(line, delimiter)
    if len(cells) != width and delimiter in (None, "\t"):  # names with a blank in them
        wide = [cell for cell in re.split(r"\s{2,}|\t", line.strip()) if cell]
        cells = wide if len(wide) == width else cells
    return [cell[:MAX_HEADING] for cell in cells]


def _is_header(cells: list[str], width: int, delimiter: str | None) -> bool:
    # With blanks between cells, only their number tells which column a name belongs to.
    lines_up = len(cells) == width and not any(map(headings.is_prose, cells))
    lines_up |= delimiter is not None and len(cells) > 1
    return lines_up and not any(map(_is_number, cells)) and bool(headings.axis_pairs(cells))


def _rows(
    lines: list[tuple[int, str]], wanted: Sequence[Any]
) -> tuple[list[str] | None, list[Row], str | None]:
    """The header, if any, the rows of data and the delimiter. Titles and comments are skipped."""
    first = _first_data(lines)
    if first is None:
        where = f" in its first {MAX_TITLE_LINES} lines" if len(lines) > MAX_TITLE_LINES else ""
        raise FileError(f"it has no rows of numbers{where}. Save the positions as columns y and x.")
    delimiter, header = _delimiter(lines[first][1]), None
    width = len(_split(lines[first][1], delimiter))
    for index in reversed(range(first)):
        cells = _headings(lines[index][1], delimiter, width)
        is_named = bool(wanted) and set(wanted) <= set(cells) and len(cells) == width
        if is_named or _is_header(cells, width, delimiter):
            # All that follows a header is data, so that a faulty row is reported and not skipped.
            header, first = cells, index + 1
            break
    else:
        previous = lines[first - 1][1] if first else ""
        above, cells = _split(previous, delimiter), _headings(previous, delimiter, width)
        is_title = bool(COMMENT.match(previous)) or (
            delimiter is None and "  " not in previous.strip()
        )
        if len(above) == width and any(map(_is_number, above)):
            first -= 1  # a faulty row, not a title
        elif (
            len(cells) == width
            and not headings.axis_pairs(cells)
            and (not is_title or any(map(headings.is_heading, cells)))
        ):
            header = cells  # it lacks y or x, and is refused for that
        elif headings.axis_pairs(cells) and not all(
            isinstance(name, int) for name in wanted or [""]
        ):
            raise FileError(
                f"line {lines[first - 1][0]} speaks of x and y, but {cells} do not clearly "
                f"name the {width} columns. Pass position_columns, by number from 1."
            )
    body = [(n, line) for n, line in lines[first:] if not COMMENT.match(line)]
    rows = [Row(n, _split(line, delimiter)) for n, line in body]
    if header and rows and headings.is_row_of_units(rows[0].cells):
        units = [*rows.pop(0).cells, *[""] * len(header)]
        pairs = zip(header, (unit.strip("[]()") for unit in units), strict=False)
        header = [f"{name} ({unit})" if unit.strip("-") else name for name, unit in pairs]
    return header, rows, delimiter


def _check_marks(cells: list[tuple[int, str]], delimiter: str | None) -> None:
    """Refuse numbers such as 1,234 unless the rest of the table shows what the mark means."""
    commas, points = ([(n, cell) for n, cell in cells if mark in cell] for mark in ",.")
    marked = commas or points
    # Points with three decimals in every cell are just a fixed format.
    unclear = all(COULD_BE_THOUSANDS.fullmatch(cell) for _, cell in marked) and len(points) < len(
        cells
    )
    # A spreadsheet that marks thousands with points separates its cells with these.
    unclear &= bool(commas) or delimiter in (";", "\t")
    if (commas and points) or (marked and unclear):
        raise FileError(
            f"line {marked[0][0]} has {marked[0][1]!r}, which may mark decimals or thousands. Save "
            "every number with a decimal point, and with no thousands separators."
        )


def _numbers(rows: list[Row], columns: list[int], delimiter: str | None = ";") -> HostArray:
    cells = []
    for row in rows:
        for column in columns:
            cell = row.cells[column] if column < len(row.cells) else ""
            if not _is_number(cell):
                raise FileError(
                    f"line {row.line}, column {column + 1} has {cell[:60]!r}, not a plain number. "
                    "Correct it, or start the line with # to skip it."
                )
            cells.append((row.line, cell))
    _check_marks(cells, delimiter)
    values = [_value(cell) for _, cell in cells]
    return np.reshape(values, (-1, len(columns)))


def _columns(header: list[str] | None, rows: list[Row], wanted: Sequence[Any]) -> list[int]:
    """The columns of the row and the column positions."""
    filled = sorted({i for row in rows for i, cell in enumerate(row.cells) if cell})
    if not filled:
        raise FileError("it has no rows of numbers. Save the positions as columns y and x.")
    if header is not None and filled[-1] >= len(header):
        line = next(row.line for row in rows if any(row.cells[len(header) :]))
        raise FileError(f"line {line} has more cells than the header. Give each column a heading.")
    if wanted:
        return headings.named_columns(header, wanted, filled[-1] + 1)
    if header is None:
        if len(filled) != 2:
            raise FileError(
                f"it has {len(filled)} columns and no header. Add one that names y and x, or pass "
                "position_columns, by number from 1."
            )
        return filled
    if len(pairs := headings.measured_pairs(header)) != 1:
        raise FileError(
            f"the header {header} must name exactly one y (or row) and one x (or column). "
            "Pass position_columns to say which they are."
        )
    return list(pairs[0])


def _frame_numbers(header: list[str], rows: list[Row], axes: list[int]) -> HostArray:
    """From the column that numbers the frames, or as the rows stand without one."""
    for column in headings.counter_columns(header):
        name = header[column].lower()
        numeric = [r for r in rows if column < len(r.cells) and _is_number(r.cells[column])]
        if not numeric or column in axes:
            continue  # file names, say
        counts_frames = headings.counts_frames(name)
        # A faulty counter may be passed over only if the rows seem to stand in its order.
        listed = [_value(row.cells[column]) for row in numeric]
        mostly_falls = 2 * np.sum(np.diff(listed) < 0) >= len(listed)
        is_binding = name in COUNTERS or (counts_frames and mostly_falls)
        if len(numeric) < len(rows) and not is_binding:
            continue
        numbers = _numbers(rows, [column])[:, 0]
        order = np.argsort(numbers, kind="stable")
        steps = np.diff(numbers[order])
        if is_binding and not steps.all():
            row = rows[order[np.argmin(steps) + 1]]
            raise FileError(
                f"line {row.line} repeats {name} {row.cells[column]}. Number each frame once, or "
                "remove that column to take the rows as they stand."
            )
        if (counts_frames and steps.all()) or (steps == 1).all():
            return numbers
    return np.arange(len(rows))


def _table(text: str, name: str, wanted: Sequence[Any], first_line: int = 1) -> Table:
    header, rows, delimiter = _rows(_lines(text, first_line), wanted)
    rows = [row for row in rows if row.cells != header]  # joined files repeat it
    columns = _columns(header, rows, wanted)
    positions = _numbers(rows, columns, delimiter)
    if header is None:
        caveat = f"{name} has no header with y and x, so its columns are taken as (y, x)."
        return Table(positions, None, [] if wanted else [caveat])
    numbers, caveats = _frame_numbers(header, rows, columns), []
    positions, (y, x) = positions[np.argsort(numbers)], (header[column] for column in columns)
    if not wanted and len(headings.axis_pairs(header)) > 1:
        caveats.append(f"Took {y} and {x} from {name}, as the positions that were measured.")
    unit, other = headings.unit(y), headings.unit(x)
    if unit != other:
        if {unit, other} & {None, PIXELS}:
            raise FileError(
                f"the header {header} gives y and x different kinds of unit. Use the same."
            )
        positions, unit = positions * [metres_per(str(unit)), metres_per(str(other))], "m"
    return Table(positions, unit, caveats, indexes=np.sort(numbers))


def _spec_table(scan: spec.SpecScan, name: str, wanted: Sequence[Any]) -> Table:
    """Of the motors that the scan moved. Counters too may have x and y in their names."""
    caveats = []
    if wanted:
        headings.named_columns(scan.header, wanted, len(scan.header))
    elif len(scan.motors) == 1:
        if not any(scan.motors[0] in pair for pair in headings.axis_pairs(scan.header)):
            raise FileError(f"scan {scan.label} moves only one motor. Pass position_columns.")
    elif scan.motors:
        columns, are_named = scan.axes()
        if not are_named and len(columns) > 2:
            raise FileError(
                f"scan {scan.label} moves {len(columns)} motors. Pass position_columns."
            )
        wanted = [scan.header[column] for column in columns]
        if not are_named:
            caveats.append(
                f"Took the motors {wanted[0]} and {wanted[1]} of scan {scan.label} as y and x. "
                "If that is wrong, pass position_columns."
            )
    table = _table(scan.text, name, wanted, scan.first_line)
    return table._replace(label=scan.label, caveats=table.caveats + caveats)


def tables_of_text(text: str, name: str, columns: Any, number: Any = None) -> list[Table]:
    wanted = [] if columns is None else list(np.ravel(np.array(columns, dtype=object)))
    wanted = [int(x) if str(x).strip().isdecimal() else str(x).strip() for x in wanted]
    if columns is not None and len(wanted) != 2:
        raise FileError(f"position_columns must be two columns, y then x; got {columns!r}.")
    if not spec.is_spec(text):
        if number is not None:
            raise FileError("it is no SPEC file, so it has only one scan. Leave out scan_number.")
        return [_table(text, name, wanted)]
    tables, errors = [], []
    for scan in (scans := spec.scans(text)):
        names = scan.label, scan.label.partition(".")[0], f"{scan.label}.1"
        try:
            if number is None or str(number) in names:
                tables.append(_spec_table(scan, name, wanted))
        except FileError as error:  # a SPEC file also holds the scans that aligned the sample
            errors.append(error)
    if not tables:
        there = f"Its scans run from {scans[0].label} to {scans[-1].label}."
        raise errors[-1] if errors else FileError(f"it has no scan {number}. {there}")
    return tables


def _sheet_as_text(sheet: Any) -> str:
    """The values that a sheet shows, as CSV. It is empty if there are none."""
    sheet.reset_dimensions()  # which count the cells that are only formatted
    filled, width = {}, 0
    for index, row in enumerate(sheet.values):
        if row.count(None) < len(row):
            length = 1 + max(i for i, value in enumerate(row) if value is not None)
            filled[index], width = row[:length], max(width, length)
        if width * len(filled) > MAX_CELLS:
            raise FileError(f"its sheet {sheet.title!r} is too large. Save the positions as CSV.")
    text = io.StringIO()
    writer, next_index = csv.writer(text), 0
    for index, row in filled.items():
        text.write("\n" * (index - next_index))
        writer.writerow([*row, *[None] * (width - len(row))])
        next_index = index + 1
    return text.getvalue()


def _has_numbers(text: str) -> bool:
    return _first_data(_lines(text)) is not None


def _names_axes(text: str) -> bool:
    lines = _lines(text)
    above = lines[: _first_data(lines) or 0]
    return any(headings.axis_pairs(_split(line, ",")) for _, line in above)


def _workbook_as_text(path: Path) -> str:
    """The values of the one sheet that may hold positions. No formula is run."""
    import openpyxl

    with path.open("rb") as file:
        check_declared_size(
            "it",
            sum(x.file_size for x in zipfile.ZipFile(file).infolist()),
            path.stat().st_size // 20,
        )
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        texts = list(filter(_has_numbers, map(_sheet_as_text, sheets)))
    if len(texts) > 1:
        texts = list(filter(_names_axes, texts)) or texts
    if len(texts) != 1:
        raise FileError(
            f"it has {len(texts)} sheets with rows of numbers. Save the positions' as CSV."
        )
    return texts[0]


def read_tables(path: Path, columns: Any = None, number: Any = None) -> list[Table]:
    if path.stat().st_size > MAX_BYTES:
        raise FileError("it is too large for a table of positions. Check the path.")
    text = _workbook_as_text(path) if zipfile.is_zipfile(path) else _decode(path.read_bytes())
    return tables_of_text(text, path.name, columns, number)
