"""The `magpie` command: a thin layer over the public functions."""

import atexit
import gc
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .parser import as_flags, build_parser, parse

__all__ = ["build_parser", "main"]

log = logging.getLogger("magpie_est")


def _plain(text: object) -> str:
    """A file's name can hold bytes that are no text."""
    return os.fsencode(str(text)).decode(errors="replace")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {_plain(as_flags(str(message)))}", file=sys.stderr)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(_plain(record.getMessage()), flush=True)


@contextmanager
def _saying_progress(*, quiet: bool) -> Iterator[None]:
    level, propagates, printer = log.level, log.propagate, _Printer()
    log.addHandler(printer)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(printer)
        log.setLevel(level)
        log.propagate = propagates


def _load(command: str) -> Any:
    """Commands import the numerical libraries, so only the chosen one is loaded."""
    if f"{__name__}.{command}" in sys.modules or not gc.isenabled():
        return import_module(f".{command}", __name__)
    # Libraries live until the end. Searching them for garbage takes a tenth of a short run.
    gc.disable()
    try:
        return import_module(f".{command}", __name__)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    options.comm = None
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it raises what matters
    try:
        with warnings.catch_warnings(), _saying_progress(quiet=bool(vars(options).get("quiet"))):
            warnings.showwarning = _show_warning
            _load(options.command).run(options)
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}", file=sys.stderr)
        return 128 + getattr(interrupt, "number", signal.SIGINT)
    except Exception as error:
        if options.debug:
            raise
        expected = isinstance(
            error, ValueError | TypeError | OSError | FloatingPointError | ImportError
        )
        detail = (
            as_flags(str(error)) if expected else f"{error!r}. Run with --debug for a traceback."
        )
        if options.comm is not None:
            from ..engines.mpi import abort

            abort(options.comm, f"error: {detail}")
        print(f"error: {_plain(detail)}", file=sys.stderr)
        return 1
    return 0
