"""Errors and warnings in the command line's words."""

import os
import sys
from typing import Any

from .parser import as_flags

EXPECTED = ValueError, TypeError, OSError, FloatingPointError, ImportError


def plain(text: object) -> str:
    """A file's name can hold bytes that are no text."""
    return os.fsencode(str(text)).decode(errors="replace")


def show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {plain(as_flags(str(message)))}", file=sys.stderr)


def explained(error: Exception) -> str:
    if isinstance(error, EXPECTED):
        return plain(as_flags(str(error)))
    return plain(f"{error!r}. Run with --debug for a traceback.")
