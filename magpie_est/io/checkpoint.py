"""Saving a fit as it goes, and when it is told to end."""

import signal
import threading
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..estimators import Retriever, fitted
from .files import InUseError, StrPath
from .results import check_destination, save_result


@dataclass
class Checkpoint:
    """A `callback` that saves the fit as it goes, replacing any earlier result at `path`.

    Parameters
    ----------
    path : path
    seconds : float, default 60
        The least time between saves. 0 saves after every epoch.
    """

    path: StrPath
    seconds: float = 60.0

    def __post_init__(self) -> None:
        check_destination(Path(self.path), overwrite=True)
        self._last = time.monotonic()
        self._written: Any = None
        self._spare: Path | None = None

    def __call__(self, model: Retriever) -> None:
        if _agreed(model, time.monotonic() - self._last >= self.seconds):
            self._save(model)

    def _stamp(self) -> Any:
        path = Path(self.path)
        return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None

    def _save(self, model: Retriever) -> None:
        work = fitted.workload_of(model)
        writes = work is None or work.is_first
        if writes and self._written and self._stamp() not in (None, self._written):
            raise FileExistsError(
                f"Another run has written {self.path} since this one did. Give each its own path."
            )
        stale, self._spare = self._spare, None
        try:
            save_result(model, self.path, overwrite=True)
        except InUseError as error:  # a viewer must not end a fit
            warnings.warn(str(error), RuntimeWarning, stacklevel=2)
            self._spare = error.kept
        if stale is not None:
            with suppress(OSError):
                stale.unlink()
        self._last, self._written = time.monotonic(), self._stamp()


def _agreed(model: Retriever, flag: bool) -> bool:
    """Whether any of a fit's processes says so."""
    work = fitted.workload_of(model)
    return flag if work is None else work.any(flag)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM has ended a run."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message)
        self.number = number


class Supervisor(Checkpoint):
    """A checkpoint, and a context that holds Ctrl-C and SIGTERM back until it has saved."""

    def __enter__(self) -> "Supervisor":
        self._signal, self._has_epoch = 0, False
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._hold_back)
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _hold_back(self, number: int, _: Any) -> None:
        # A second Ctrl-C does not wait. A scheduler may well send its signal twice.
        if not self._has_epoch or (self._signal and number == signal.SIGINT):
            raise Interrupted("", number)
        self._signal = number

    def obey(self) -> None:
        """A signal that came after the last epoch has let its run finish, but ends a series."""
        if self._signal:
            raise Interrupted("Continue with --resume.", self._signal)

    def __call__(self, model: Retriever) -> None:
        self._has_epoch = True
        if _agreed(model, bool(self._signal)):
            self._save(model)
            message = f"Saved epoch {model.n_iter_}; continue with --resume."
            raise Interrupted(message, self._signal or signal.SIGTERM)
        super().__call__(model)
