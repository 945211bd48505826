"""The scans of one command: where each one's result goes, and what is said of them at the end."""

import argparse
import json
import math
from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..io.results import is_result
from ..report import DOUBTFUL, TRUSTWORTHY, Report
from . import log
from .messages import plain
from .outputs import HDF5_SUFFIXES, PICTURE_SUFFIXES

STATUS = {TRUSTWORTHY: 0, DOUBTFUL: 3}  # with --strict. Errors have 1, and wrong options 2
WORSE = 4


@dataclass
class Entry:
    files: list[Path]  # several, if they are joined
    result: Path
    report: Report | None = None
    problem: str | None = None  # the error that ended it
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def name(self) -> str:
        return plain(" + ".join(map(str, self.files)))

    @property
    def verdict(self) -> str:
        return "error" if self.problem else self.report.verdict if self.report else "not run"


def _names(files: list[Path]) -> list[str]:
    """Each file's stem. Files that share one get their suffixes or folders too."""
    paths = [file.parent.resolve() / file.name if file.name else file.resolve() for file in files]
    if len(set(paths)) < len(paths):
        raise ValueError(f"{Counter(paths).most_common(1)[0][0]} is named twice. Name it once.")
    names = [path.stem for path in paths]
    for depth in range(max(len(path.parts) for path in paths)):
        counts = Counter(name.lower() for name in names)  # as some file systems see them
        for index, path in enumerate(paths):
            if counts[names[index].lower()] > 1:
                has_twin = sum(x.with_suffix("") == path.with_suffix("") for x in paths) > 1
                stem = path.name.replace(".", "_") if has_twin else path.stem
                names[index] = "_".join([*path.parts[1:-1][::-1][:depth][::-1], stem])
    if len({name.lower() for name in names}) < len(names):
        raise ValueError("Two of the files would share a result's name. Rename one.")
    return names


def plan(options: argparse.Namespace) -> list[Entry]:
    files, output = options.files, options.output
    if options.join is not None or len(files) == 1:
        name = f"{files[0].resolve().stem}_magpie.h5"
        return [Entry(files, output / name if output and output.is_dir() else output or Path(name))]
    folder = output or Path()
    if not folder.is_dir() and (
        folder.exists() or folder.suffix in HDF5_SUFFIXES + PICTURE_SUFFIXES
    ):
        raise ValueError(f"With several scans, --output names a folder, and {folder} is none.")
    # A pattern such as *.h5 also catches the results of an earlier run.
    earlier = [x for x in files if x.name.endswith("_magpie.h5") and is_result(x)]
    for path in earlier:
        log.info(f"Passing over {path}, which is a result")
    options.files = files = [x for x in files if x not in earlier]
    if not files:
        raise ValueError("These are all results. Name the scans that they were made from.")
    names = _names(files)
    folder.mkdir(parents=True, exist_ok=True)
    return [Entry([x], folder / f"{name}_magpie.h5") for x, name in zip(files, names, strict=True)]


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
