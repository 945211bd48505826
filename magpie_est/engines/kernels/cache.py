"""Where compiled code is kept, and what happens when that fails. It never ends a fit."""

import logging
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

T = TypeVar("T")
log = logging.getLogger("magpie_est")
FAULTS = OSError, EOFError, pickle.UnpicklingError


def _last_resort() -> str:
    """A temporary folder that is this user's alone, since Numba runs what it finds there."""
    if not hasattr(os, "getuid"):  # on Windows, each user has a temporary folder
        return str(Path(tempfile.gettempdir(), "magpie_est"))
    folder = Path(tempfile.gettempdir(), f"magpie_est-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    if (about := folder.lstat()).st_uid != os.getuid() or about.st_mode & 0o077:
        raise PermissionError(f"{folder} is open to others")
    return str(folder)


def _probe(function: Callable[..., Any]) -> Path:
    return Path(numba.njit(cache=True)(function).stats.cache_path)


class Cache:
    """That of one function, whose files are named after it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._root = function, numba.config.CACHE_DIR
        self._files = f"*.{function.__qualname__}-*"
        self.folder: Path | None = None
        try:
            self.folder = _probe(function)  # beside the package, or else in the user's cache folder
        except RuntimeError:
            with suppress(OSError, RuntimeError):
                self._root = _last_resort()
                self.folder = self._within(lambda: _probe(function))
        # Numba overlooks a cache that it cannot write to, such as an administrator's.
        shipped = Path(function.__code__.co_filename).parent / "__pycache__"
        if self.folder and not numba.config.CACHE_DIR and not any(self.folder.glob(self._files)):
            with suppress(OSError):
                for path in sorted(shipped.glob(self._files)):  # the index comes last
                    shutil.copyfile(path, self.folder / path.name)

    def _within(self, work: Callable[[], T]) -> T:
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, self._root
        try:
            return work()
        finally:
            numba.config.CACHE_DIR = usual

    def wrapped(self, compiler: Callable[..., Any]) -> Any:
        """The function, through a decorator of Numba's that is yet to be given `cache`."""
        return self._within(lambda: compiler(cache=self.folder is not None)(self._function))

    def despite_faults(self, attempt: Callable[[], T], renew: Callable[[], None]) -> T:
        """Damaged files are made anew. If that fails too, `renew` is called with the cache off."""
        try:
            return attempt()
        except FAULTS as error:
            if (folder := self.folder) is None:
                raise
            cure = "Free some space there, or set NUMBA_CACHE_DIR."
            log.warning(f"The cache of compiled code in {folder} failed ({error}). {cure}")
        with suppress(*FAULTS):
            for path in folder.glob(self._files):
                path.unlink()
            return attempt()  # Numba still has what it compiled and could not save
        self.folder = None
        renew()
        return attempt()
