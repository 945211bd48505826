"""The `magpie` command: a thin layer over the public functions."""

import atexit
import gc
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from .messages import explained, plain, show_warning, surviving_closed_pipes
from .parser import build_parser, parse

__all__ = ["build_parser", "main"]

log = logging.getLogger("magpie_est")


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(plain(record.getMessage()), flush=True)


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


@surviving_closed_pipes()
def main(arguments: Sequence[str] | None = None) -> int:
    options = parse(arguments)
    options.comm = None
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it raises what matters
    try:
        with warnings.catch_warnings(), _saying_progress(quiet=bool(vars(options).get("quiet"))):
            warnings.showwarning = show_warning
            return _load(options.command).run(options) or 0
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}", file=sys.stderr)
        return 128 + getattr(interrupt, "number", signal.SIGINT)
    except Exception as error:
        if options.debug:
            raise
        if options.comm is not None:
            from ..engines.mpi import abort

            abort(options.comm, f"error: {explained(error)}")
        print(f"error: {explained(error)}", file=sys.stderr)
        return 1
