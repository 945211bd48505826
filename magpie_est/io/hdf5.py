"""Careful access to HDF5 files."""

from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the detectors' compression filters)
import numpy as np

from ..arrays import HostArray
from ..scan.lazy import Hdf5Array
from .files import FileError, check_declared_size, check_fits_in_memory, n_bytes
from .units import metres_per


def find(group: h5py.Group, *names: str) -> Any:
    """The first of `names` that exists, or None. A link that leads nowhere is an error."""
    for name in names:
        item, steps = group, [step for step in name.split("/") if step]
        for step in steps:
            link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
            if link is None:
                break
            if (item := item.get(step)) is None:
                if isinstance(link, h5py.ExternalLink):
                    raise _missing_file(name, link.filename)
                if isinstance(link, h5py.SoftLink):
                    raise FileError(
                        f"{name} links to {link.path}, which is missing or in a missing file."
                    )
                raise FileError(f"{name} is damaged. Copy the file again from its source.")
        else:
            return item
    return None


def require(group: h5py.Group, *names: str) -> Any:
    if (item := find(group, *names)) is None:
        raise FileError(f"{' or '.join(names)} is missing. Name the data sets with datasets=.")
    return item


def _missing_file(name: str, filename: str) -> FileError:
    return FileError(
        f"{name} is kept in {filename}, which is missing. Put that file beside this one."
    )


def _stored_bytes(dataset: h5py.Dataset, depth: int = 0) -> int:
    if dataset.external:
        raise FileError(f"{dataset.name} is kept in raw external files. Merge them with h5repack.")
    if not dataset.is_virtual:
        return min(dataset.id.get_storage_size(), Path(dataset.file.filename).stat().st_size)
    if depth > 8:
        raise FileError(f"{dataset.name} is a virtual data set that refers to itself.")
    # HDF5 would fill in for a missing source without a word.
    total, here = 0, Path(dataset.file.filename)
    for filename, name in {(s.file_name, s.dset_name) for s in dataset.virtual_sources()}:
        places = (
            [here]
            if filename == "."
            else [here.parent / filename, here.parent / Path(filename).name]
        )
        if (path := next((place for place in places if place.is_file()), None)) is None:
            raise _missing_file(dataset.name, filename)
        with h5py.File(path, "r") as file:
            total += _stored_bytes(require(file, name), depth + 1)
    return total


def _check(dataset: Any) -> int:
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise FileError(f"{dataset.name} must be a data set that holds an array.")
    size = n_bytes(dataset.shape, dataset.dtype)
    check_declared_size(dataset.name, size, _stored_bytes(dataset))
    return size


def stack(dataset: Any) -> Hdf5Array:
    """Frames, to be read later."""
    _check(dataset)
    return Hdf5Array(str(Path(dataset.file.filename).resolve()), dataset.name)


def read(dataset: Any) -> Any:
    """A whole data set as an array; None for None."""
    if dataset is None:
        return None
    check_fits_in_memory(dataset.name, _check(dataset))
    values = np.asarray(dataset[()])
    if values.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
        return values["real"] + 1j * values["imag"]
    return values


def text(value: Any) -> str:
    """A string attribute or data set, however it was stored."""
    if isinstance(value, h5py.Dataset):
        value = read(value)
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")


def units(dataset: Any, default: str) -> str:
    return text(dataset.attrs.get("units")) or default


def number(dataset: Any) -> float | None:
    """A scalar, or the mean of one per frame. Files store an unknown length as 0."""
    return None if dataset is None else float(np.mean(read(dataset), dtype=float)) or None


def length(dataset: Any) -> float | None:
    """A `number` in metres."""
    value = number(dataset)
    return value and value * metres_per(units(dataset, "m"))


def mean_frame(dataset: Any) -> HostArray | None:
    values = read(dataset)
    return None if values is None else values.reshape(-1, *values.shape[-2:]).mean(axis=0)


def listing(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """The shape of every data set, by name."""
    shapes = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            shapes[name] = item.shape or ()

    file.visititems(note)
    return shapes
