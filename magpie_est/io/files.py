"""Reading files that may be damaged, and writing files that cannot be."""

import errno
import glob
import io
import math
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from . import locks

StrPath = str | os.PathLike[str]

# Deflate cannot exceed about 1000 to 1, and no detector's data come near.
MAX_COMPRESSION = 2000
ALWAYS_PLAUSIBLE = 2**26  # bytes
BEING_WRITTEN = "Another program is writing it, without SWMR. Wait for that to close it."
PAUSES = 0.05, 0.2, 0.5, 1.0  # seconds, for a viewer or a virus scanner to let go of a file


class InUseError(PermissionError):
    """A file could not be replaced. What should have replaced it is `kept` beside it."""

    def __init__(self, path: Path, kept: Path) -> None:
        super().__init__(
            f"{path} cannot be replaced, as another program has it open. The new one is {kept}."
        )
        self.kept = kept


class FileError(ValueError):
    """A fault that we recognised, as opposed to a parser's stumble."""


def physical_memory() -> int:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import psutil  # Windows

    return int(psutil.virtual_memory().total)


def n_bytes(shape: tuple[int, ...], dtype: Any) -> int:
    return math.prod(int(n) for n in shape) * np.dtype(dtype).itemsize


def check_declared_size(name: str, declared: int, stored: int) -> None:
    """Refuse an array that is far larger than the bytes behind it, before allocating it."""
    if declared > max(ALWAYS_PLAUSIBLE, MAX_COMPRESSION * stored):
        raise FileError(
            f"{name} declares {declared / 1e9:.3g} GB, but only {stored} bytes are stored. "
            "The file is damaged or was never filled; copy it again from its source."
        )


def check_fits_in_memory(name: str, size: int, cure: str = "Store it in HDF5 or .npy.") -> None:
    if size > 0.8 * physical_memory():
        raise FileError(
            f"{name} needs {size / 1e9:.3g} GB, which is more than memory holds. {cure}"
        )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error. Parsers meet damage with every kind of exception."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    try:
        yield
    except FileError as error:
        held = f" {BEING_WRITTEN}" if locks.is_held(path) else ""
        raise ValueError(f"{path}: {error}{held}") from None
    except (PermissionError, FileNotFoundError, ImportError, Warning):
        raise
    except Exception as error:
        if locks.is_held(path):
            raise ValueError(f"{path} cannot be read yet. {BEING_WRITTEN}") from None
        if "already open for write" in str(error):
            raise ValueError(
                f"{path} is marked as open for writing, without SWMR. Wait for its writer to close "
                "it. If the writer has died, run h5clear -s on a copy."
            ) from None
        raise ValueError(
            f"{path} cannot be read ({type(error).__name__}: {error}). It may be truncated or "
            "damaged; copy it again from its source."
        ) from error


@contextmanager
def reading_object(source: object) -> Iterator[None]:
    """Name the kind of an array, or of another holder of frames, in any fault that we recognise."""
    try:
        yield
    except FileError as error:
        raise ValueError(f"The {type(source).__name__}: {error}") from None


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Fail now if `path` could not be written later."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or ask to overwrite it.")
    try:
        (trial := _beside(path)).touch()
        trial.unlink()
    except OSError as error:
        cure = "Choose a folder that exists and that you can write to."
        raise type(error)(f"{path} cannot be written: {error.strerror}. {cure}") from None


def _put_in_place(temporary: Path, path: Path, *, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(temporary, path)  # unlike a rename, it fails if another writer was first
            return
        except OSError:  # or the file system has no hard links
            check_writable(path, overwrite=False)
    for pause in PAUSES:
        try:
            temporary.replace(path)
            return
        except PermissionError:  # Windows replaces no file that is open
            time.sleep(pause)
    kept = path.with_name(f"{path.stem}_{secrets.token_hex(2)}{path.suffix}")
    raise InUseError(path, temporary.rename(kept))


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Be the only run that writes to `path`. The claim ends with the process, however it ends."""
    check_writable(path, overwrite=True)
    with locks.taken(path.with_name(f".{path.name}.lock")) as is_ours:
        if not is_ours:
            raise FileExistsError(f"Another run is writing {path}. Wait, or choose another name.")
        for leftover in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.tmp"):
            leftover.unlink(missing_ok=True)  # of a run that was killed while it wrote
        yield


@contextmanager
def writing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A temporary file that becomes `path` once it is whole and on disk."""
    check_writable(path, overwrite=overwrite)
    temporary = _beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _put_in_place(temporary, path, overwrite=overwrite)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        kept = " The earlier file is as it was." if path.exists() else ""
        cure = "Free some space, or choose another folder."
        raise OSError(f"{path} cannot be written: {error.strerror}.{kept} {cure}") from None
    finally:
        temporary.unlink(missing_ok=True)


class _Shield(io.FileIO):
    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = view = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextmanager
def shielded(path: Path) -> Iterator[Any]:
    """A new file that holds back a failed write until its writer has closed it."""
    with _Shield(path, "w+") as stream:
        try:
            yield stream
        finally:
            if stream.error is not None:
                raise stream.error
