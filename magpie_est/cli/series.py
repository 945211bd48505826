"""The scans of one command: where each one's result goes, and what is said of them at the end."""

import argparse
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..report import DOUBTFUL, TRUSTWORTHY, Report
from ..series.entries import ENDING, SeriesEntry, result_paths, without_results
from .messages import plain
from .outputs import HDF5_SUFFIXES, PICTURE_SUFFIXES

STATUS = {TRUSTWORTHY: 0, DOUBTFUL: 3}  # with --strict. Errors have 1, and wrong options 2
WORSE = 4


@dataclass
class Entry(SeriesEntry):
    files: list[Path] = field(default_factory=list)  # several, if they are joined

    @classmethod
    def of(cls, files: list[Path], result: Path) -> "Entry":
        return cls(plain(" + ".join(map(str, files))), result, files=files)


def plan(options: argparse.Namespace) -> list[Entry]:
    files, output = options.files, options.output
    if vars(options).get("output_is_folder"):
        if output.is_file():
            raise ValueError(f"--output ends in a slash, but {output} is a file. Name a folder.")
        output.mkdir(parents=True, exist_ok=True)
    if options.join is not None or len(files) == 1:
        name = f"{files[0].resolve().stem}{ENDING}"
        is_folder = output and output.is_dir()
        return [Entry.of(files, output / name if is_folder else output or Path(name))]
    folder = output or Path()
    if not folder.is_dir() and (
        folder.exists() or folder.suffix in HDF5_SUFFIXES + PICTURE_SUFFIXES
    ):
        raise ValueError(f"With several scans, --output names a folder, and {folder} is none.")
    options.files = files = without_results(files)
    results = result_paths(files, folder)
    return [Entry.of([file], result) for file, result in zip(files, results, strict=True)]


def table(entries: list[Entry]) -> str:
    width = max(len(entry.name) for entry in entries) + 2
    lines = [f"{'scan':{width}}{'verdict':13}{'error':>5}{'seconds':>9}  result"]
    for entry in entries:
        error = entry.report and entry.report.error
        figures = f"{'' if error is None else f'{error:.2f}':>5}{entry.seconds:9.1f}"
        outcome = entry.problem or (plain(entry.result) if entry.report else "")
        lines.append(f"{entry.name:{width}}{entry.verdict:13}{figures}  {outcome}")
    return "\n".join(lines)


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _as_json(x) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(entries: list[Entry]) -> str:
    def about(entry: Entry) -> dict[str, Any]:
        report = entry.report or Report()
        return asdict(report) | {
            "file": entry.name,
            "result": plain(entry.result) if entry.report else None,
            "verdict": entry.verdict,
            "error": report.error,
            "resolution": report.resolution,
            "frc_resolution": report.frc_resolution,
            "problem": entry.problem,
            "warnings": entry.warnings,
            "seconds": round(entry.seconds, 3),
        }

    return json.dumps([_as_json(about(entry)) for entry in entries], indent=1)


def status(entries: list[Entry], *, strict: bool) -> int:
    if any(entry.problem for entry in entries):
        return 1
    return max(STATUS.get(entry.verdict, WORSE) for entry in entries) if strict else 0
