"""Reading files that may be damaged, and writing files that cannot be."""

import math
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

StrPath = str | os.PathLike[str]

# Deflate cannot exceed about 1000 to 1, and no detector's data come near.
MAX_COMPRESSION = 2000
ALWAYS_PLAUSIBLE = 2**26  # bytes


class FileError(ValueError):
    """A fault that we recognised, as opposed to a parser's stumble."""


def physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows
        return 2**34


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
        raise ValueError(f"{path}: {error}") from None
    except (PermissionError, FileNotFoundError, Warning):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read ({type(error).__name__}: {error}). It may be truncated or "
            "damaged; copy it again from its source."
        ) from error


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


@contextmanager
def writing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A temporary file that becomes `path` once it is whole and on disk."""
    check_writable(path, overwrite=overwrite)
    temporary = _beside(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
