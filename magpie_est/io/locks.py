"""Locks on files, which end with the process that holds them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

IS_WINDOWS = os.name == "nt"


def _lock(descriptor: int, *, shared: bool = False) -> bool:
    """Whether it was free. A file system without locks always is."""
    system = import_module("msvcrt" if IS_WINDOWS else "fcntl")
    try:
        if IS_WINDOWS:
            system.locking(descriptor, system.LK_NBLCK, 1)
        else:
            system.flock(
                descriptor, system.LOCK_NB | (system.LOCK_SH if shared else system.LOCK_EX)
            )
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)
    return True


def is_held(path: Path) -> bool:
    """Whether a writer has locked it, as HDF5 does."""
    with suppress(OSError), path.open("rb") as file:
        return not _lock(file.fileno(), shared=True)
    return False


@contextmanager
def taken(path: Path) -> Iterator[bool]:
    """Whether this process got the lock. Its file is gone afterwards."""
    with path.open("a") as file:
        is_ours = _lock(file.fileno())
        try:
            is_ours = is_ours and os.path.samestat(os.fstat(file.fileno()), path.stat())
        except FileNotFoundError:  # its last holder has only just removed it
            is_ours = False
        try:
            yield is_ours
        finally:
            if IS_WINDOWS:  # which removes no file that is open
                file.close()
            if is_ours:
                with suppress(OSError):
                    path.unlink()
