"""The files that an earlier run wrote beside a result, which must not outlast or contradict it."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..arrays import to_host
from ..estimators.fitted import state_of
from ..io import load_result
from ..io.export import is_export_of, is_exported, relabel
from . import log
from .outputs import Outputs, every_output, is_input, is_our_picture

Stamp = tuple[int, int] | None


def _stamp(path: Path) -> Stamp:
    """What changes whenever the file is replaced."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_mtime_ns


def _exports_of(result: Path, candidates: list[Path]) -> Iterator[Path]:
    """Those of the TIFF files that hold the image or the probe of this result's scan."""
    if not candidates:
        return
    try:
        state = state_of(load_result(result))
    except (ValueError, OSError):
        return  # without the result, nothing shows whose they are
    for path in candidates:
        waves = state.probe if path == every_output(result).probe else state.object
        if is_export_of(path, to_host(waves), state.total_counts):
            yield path


class Leftovers:
    """The outputs that lie beside a result before a run begins.

    A file counts as one only if its content shows that it is. Its name alone is not enough.
    """

    def __init__(self, outputs: Outputs, options: argparse.Namespace) -> None:
        self._outputs = outputs
        self._resumes = bool(options.resume) and outputs.result.is_file()
        self._result_stamp = _stamp(outputs.result)
        possible = every_output(outputs.result)
        tiffs = [path for path in (possible.tiff, possible.probe) if path and path.is_file()]
        exports = [path for path in tiffs if is_exported(path) and not is_input(path, options)]
        may_change = self._resumes or options.overwrite
        own = list(_exports_of(outputs.result, exports)) if may_change else []
        self._strangers = [path for path in exports if path not in own and path not in outputs]
        if not self._resumes and is_our_picture(outputs.png, "magpie_est"):
            own.append(outputs.png)
        self._stamps = {path: _stamp(path) for path in own}

    def remove_if_replaced(self) -> None:
        """Remove them, once a new fit has taken the place of their result."""
        if self._resumes or _stamp(self._outputs.result) == self._result_stamp:
            return
        stamps, self._stamps = self._stamps, {}
        for path, stamp in stamps.items():
            if _stamp(path) == stamp:  # or else this run has already drawn it anew
                self._remove(path)

    def _remove(self, path: Path) -> None:
        try:
            path.unlink()
        except OSError as error:
            message = f"{path} is of the earlier scan, and cannot be removed: {error.strerror}."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        else:
            if path not in self._outputs:
                log.info(f"Removed {path}, which was of the earlier result")

    def settle(self, model: Any) -> None:
        """Bring them into line with the result that has just been saved."""
        self.remove_if_replaced()
        for path in self._stamps:
            if self._resumes and path not in self._outputs:
                relabel(path, model)
        for path in self._strangers:
            message = f"{path} lies beside this result, but was not made from it. It is left alone."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
