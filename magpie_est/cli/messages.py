"""Errors and warnings in the command line's words."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, cast

from .parser import as_flags

EXPECTED = ValueError, TypeError, OSError, FloatingPointError, ImportError


class _Forgiving:
    """A stream that drops its text once the reader has gone, as `head` does after its lines."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            is_closed_on_windows = os.name == "nt" and error.errno == errno.EINVAL
            if not (isinstance(error, BrokenPipeError) or is_closed_on_windows):
                raise
            # What is left in the buffer would fail again when Python exits.
            with suppress(OSError), Path(os.devnull).open("w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


@contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """Let the work go on, and its results be written, when nobody reads the messages any more."""
    out, err = (stream and _Forgiving(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(cast(Any, out)), redirect_stderr(cast(Any, err)):
        yield


def plain(text: object) -> str:
    """A file's name can hold bytes that are no text."""
    return os.fsencode(str(text)).decode(errors="replace")


def show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {plain(as_flags(str(message)))}", file=sys.stderr)


def explained(error: Exception) -> str:
    if isinstance(error, EXPECTED):
        return plain(as_flags(str(error)))
    return plain(f"{error!r}. Run with --debug for a traceback.")
