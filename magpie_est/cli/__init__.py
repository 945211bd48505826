"""The `magpie` command: a thin layer over the public functions."""

import logging
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from .parser import as_flags, build_parser

INTERRUPTED = 130


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {as_flags(str(message))}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    options.comm = None
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it raises what matters
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Commands import the numerical libraries, so only the chosen one is loaded.
            import_module(f".{options.command}", __name__).run(options)
    except KeyboardInterrupt as interrupt:
        print(f"\nInterrupted. {interrupt}", file=sys.stderr)
        return INTERRUPTED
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
        print(f"error: {detail}", file=sys.stderr)
        return 1
    return 0
