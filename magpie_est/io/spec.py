"""SPEC files, which hold the positions of many scans, each under the command that made it."""

import re
from collections import Counter
from typing import NamedTuple

from .headings import axis_pairs

WIDE_GAP = re.compile(r"\s{2,}|\t")  # a name may have one blank in it
MESH = re.compile(r"\w*mesh\w*\s+[a-z_]\S*(\s+[-+.\d]\S*){3}\s+[a-z_]", re.IGNORECASE)


class SpecScan(NamedTuple):
    label: str  # "22", and "22.2" for the second scan of that number
    text: str  # as a plain table
    first_line: int  # of that text in the file
    header: list[str]
    motors: list[int]  # the columns that its command names, in that order

    def axes(self) -> tuple[list[int], bool]:
        """The motors as (row, column), and whether their names say so. A mesh's first is fast."""
        pairs = axis_pairs([self.header[i] for i in self.motors])
        if len(pairs) == 1:
            return [self.motors[i] for i in pairs[0]], True
        return self.motors[::-1], False


def is_spec(text: str) -> bool:
    return "\n#L " in text and "#S " in text


def _motors(command: str, header: list[str], names: dict[str, str]) -> list[int]:
    """A command calls a motor by its short name, and a heading by its long one."""
    if MESH.match(command):
        return [0, 1]  # where SPEC puts them
    lowered = [heading.lower() for heading in header]
    words = (names.get(word, word).lower() for word in command.split()[1:])
    return list(dict.fromkeys(lowered.index(word) for word in words if word in lowered))


def scans(text: str) -> list[SpecScan]:
    lines, found, seen = text.splitlines(), [], Counter[str]()
    label, command, long_names, names = "", "", {}, dict[str, str]()
    for index, line in enumerate(lines):
        key, _, rest = line.partition(" ")
        if key == "#S":
            number, command = [*rest.split(maxsplit=1), "", ""][:2]
            seen[number] += 1
            label = number if seen[number] == 1 else f"{number}.{seen[number]}"
        elif key.startswith("#O"):
            long_names[key[2:]] = WIDE_GAP.split(rest.strip())
        elif key.startswith("#o"):
            names |= dict(zip(rest.split(), long_names.get(key[2:], ()), strict=False))
        if key == "#L":
            header = WIDE_GAP.split(rest.strip())
            found.append((index, label, header, _motors(command, header, names)))
            lines[index] = "\t".join(header)
        elif line.startswith(("#", "@")) or lines[index - 1] == "#\\":  # a spectrum goes on
            lines[index] = "#" + line[-1:]
        else:
            lines[index] = "\t".join(line.split())
    ends = [*(start for start, *_ in found[1:]), len(lines)]
    return [
        SpecScan(label, "\n".join(lines[start:end]), start + 1, header, motors)
        for (start, label, header, motors), end in zip(found, ends, strict=True)
    ]
