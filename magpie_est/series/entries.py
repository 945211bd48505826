"""The scans of a series: where each one's result goes, and what became of it."""

import logging
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..io.results import is_result
from ..report import Report

log = logging.getLogger("magpie_est")
ENDING = "_magpie.h5"


@dataclass
class SeriesEntry:
    """What became of one scan of a series. It holds no image: `load_result(entry.result)` does.

    Attributes
    ----------
    name : str
        The scan's file, or for a scan in memory its number.
    result : Path
        Where its result goes.
    report : Report or None
        None if it has not been finished.
    problem : str or None
        The message of the error that ended it.
    warnings : list of str
    seconds : float
    """

    name: str
    result: Path
    report: Report | None = None
    problem: str | None = None
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def verdict(self) -> str:
        """The report's verdict, "error" or "not run"."""
        return "error" if self.problem else self.report.verdict if self.report else "not run"


@contextmanager
def recording(entry: SeriesEntry, note: Callable[[Any], str] = str) -> Iterator[None]:
    """Give the entry the time that its scan takes, and its warnings as `note` words them."""

    def noted(message: Any, *_: Any, **__: Any) -> None:
        entry.warnings.append(note(message))

    start = time.monotonic()
    try:
        with warnings.catch_warnings():  # or a warning would be shown for the first scan only
            warnings.showwarning = noted
            yield
    finally:
        entry.seconds = time.monotonic() - start


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def without_results(sources: Sequence[Any]) -> list[Any]:
    """The sources without the results of an earlier run, which a pattern such as *.h5 catches."""
    scans = []
    for source in sources:
        if is_path(source) and Path(source).name.endswith(ENDING) and is_result(Path(source)):
            log.info(f"Passing over {source}, which is a result")
        else:
            scans.append(source)
    if not scans:
        raise ValueError("These are all results. Name the scans that they were made from.")
    return scans


def _stems(files: list[Path]) -> list[str]:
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


def result_paths(files: list[Path], folder: Path) -> list[Path]:
    """A path of its own for the result of each file, in a folder that is made if need be."""
    stems = _stems(files)
    folder.mkdir(parents=True, exist_ok=True)
    return [folder / f"{stem}{ENDING}" for stem in stems]
