"""What the headings of a position table say: which columns are y and x, and in what unit."""

import re
from collections.abc import Sequence
from typing import Any

from .files import FileError
from .units import PIXELS, length_unit

AXES = dict.fromkeys(("y", "row", "rows", "vertical", "vert"), 0)
AXES |= dict.fromkeys(("x", "col", "column", "columns", "horizontal", "horiz", "hor"), 1)
COUNTERS = ("frame", "index", "idx")
POSSIBLE_COUNTERS = ("point", "no", "id", "n")  # these may count something else
ORDINAL = "(number|num|no|nr|id|index|idx)"
FRAME_COUNTER = re.compile(rf"frame{ORDINAL}?|(image|img|exposure|shot){ORDINAL}")
OTHER_COUNTER = re.compile(rf"(scan)?(point|pt){ORDINAL}?|(position|pos)?{ORDINAL}|image|img")
PROSE = {
    "position",
    "positions",
    "pos",
    "coordinates",
    "scan",
    "motor",
    "motors",
    "stage",
    "sample",
}
PROSE |= {"format", "order", "data", "table", "in", "and", "of", "the", "are", "then", "vs"}
SPREADS = {"std", "stdev", "stddev", "sd", "sigma", "err", "error", "rms", "var"}
MEASURED = {"average", "avg", "mean", "measured", "actual", "readback", "rbv", "encoder", "enc"}
DEMANDED = {"target", "set", "setpoint", "demand", "nominal", "commanded", "requested"}


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[XY])|(?<=[XY])(?=[A-Z][a-z])", " ", heading)
    return re.findall(r"[^\W_]+", spaced.lower())


def _axis(heading: str) -> int | None:
    words = [
        re.sub(r"^(?:pos|sam|sample|pp)?([xy])(?:pos|position)?$", r"\1", word)
        for word in _words(heading)
    ]
    axes = {AXES[word] for word in words if word in AXES}
    return axes.pop() if len(axes) == 1 else None


def _are_twins(y: str, x: str) -> bool:
    """Whether two motors' names differ only in that one has a y where the other has an x."""
    y, x = (re.sub(r"[(\[].*", "", name).strip().lower() for name in (y, x))
    differences = [pair for pair in zip(y, x, strict=False) if pair[0] != pair[1]]
    return len(y) == len(x) and differences == [("y", "x")]


def axis_pairs(header: Sequence[str]) -> list[tuple[int, int]]:
    """Every pair of columns that could be y and x."""
    columns = [i for i, name in enumerate(header[:1000]) if not SPREADS & set(_words(name))]
    axes = {i: _axis(header[i]) for i in columns}
    return [
        (i, j)
        for i in columns
        if axes[i] == 0 or "y" in header[i].lower()
        for j in columns
        if (axes[i], axes[j]) == (0, 1) or _are_twins(header[i], header[j])
    ]


def measured_pairs(header: Sequence[str]) -> list[tuple[int, int]]:
    """Of `axis_pairs`, those that say where the stage went, and not where it was sent."""

    def rank(pair: tuple[int, int]) -> int:
        words = [set(_words(header[column])) for column in pair]
        return sum(bool(x & MEASURED) - bool(x & DEMANDED) for x in words)

    best = max(map(rank, pairs := axis_pairs(header)), default=0)
    return [pair for pair in pairs if rank(pair) == best]


def _letters(heading: str) -> str:
    return "".join(_words(heading))


def counts_frames(heading: str) -> bool:
    """Whether a heading says that its column numbers the frames, as `Frame #` does."""
    return heading.lower() in COUNTERS or FRAME_COUNTER.fullmatch(_letters(heading)) is not None


def counter_columns(header: Sequence[str]) -> list[int]:
    """The columns that may number the frames, the likeliest first."""
    names = [heading.lower() for heading in header]

    def named(words: Sequence[str]) -> list[int]:
        return [names.index(word) for word in words if word in names]

    def spelled(pattern: re.Pattern[str]) -> list[int]:
        return [i for i, name in enumerate(names) if pattern.fullmatch(_letters(name))]

    of_frames = named(["frame"]) + spelled(FRAME_COUNTER)
    others = named(COUNTERS + POSSIBLE_COUNTERS) + spelled(OTHER_COUNTER)
    return list(dict.fromkeys(of_frames + others))


def is_prose(cell: str) -> bool:
    """Whether a word between blanks is likelier part of a sentence or a name than a name."""
    return cell.lower() in PROSE or cell.endswith(":")


def is_heading(cell: str) -> bool:
    """Whether a cell says what its column holds: an axis, a counter, a length or a motor."""
    has_unit = any(map(length_unit, _words(cell)[1:]))
    is_code = re.search(r"[a-zA-Z][_:.\d]\w*$", cell) is not None and not cell.endswith(".")
    return _axis(cell) is not None or cell.lower() in COUNTERS or has_unit or is_code


def is_row_of_units(cells: Sequence[str]) -> bool:
    lengths = [cell for cell in cells if length_unit(cell.strip("[]()"))]
    return (len(lengths) >= 2 or "-" in cells) and not any(
        re.match(r"[+-]?\.?\d", cell) for cell in cells
    )


def unit(heading: str) -> str | None:
    if bracket := re.search(r"[(\[]\s*([^)\]]+)[)\]]", heading):
        if (found := length_unit(bracket[1])) is None:
            raise FileError(
                f"the unit in the heading {heading!r} is unknown. Use px, m, mm, um or nm."
            )
        return found
    words = _words(heading)
    # In stage_a_x the "a" is no angstrom: a unit comes last.
    found = length_unit(words[-1]) if len(words) > 1 else None
    return found or (PIXELS if {"row", "col", "column"} & set(words) else None)


def named_columns(header: Sequence[str] | None, wanted: Sequence[Any], width: int) -> list[int]:
    """The columns that the user named, or numbered from 1."""
    columns = []
    for name in wanted:
        found = [name - 1] if isinstance(name, int) and 1 <= name <= width else []
        for simplify in (str, lambda text: re.sub(r"\s*[(\[].*", "", text).lower()):
            found = found or [
                i for i, x in enumerate(header or ()) if simplify(x) == simplify(str(name))
            ]
        if len(found) != 1:
            has = f"the columns {list(header)}" if header else f"{width} columns and no header"
            raise FileError(f"position_columns asks for {name!r}, but it has {has}.")
        columns += found
    if columns[0] == columns[1]:
        raise FileError("position_columns names one column twice. Name y, then x.")
    return columns
