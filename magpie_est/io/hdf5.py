"""Careful access to HDF5 files."""

from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (registers the detectors' compression filters)
import numpy as np

from ..arrays import HostArray
from ..scan.lazy import Hdf5Array, open_hdf5
from .files import FileError, check_declared_size, check_fits_in_memory, n_bytes
from .units import metres_per, photon_wavelength

MAX_LINKS = 16
MAX_LISTED = 10_000


def _linked_file(holder: Any, filename: str, name: str) -> h5py.File:
    """The file that a link names, or one of that name beside the file that holds the link."""
    here, target = Path(holder.file.filename).parent, Path(filename.replace("\\", "/"))
    # An absolute path may lead to the original of a copy, so the neighbour comes first.
    places = (
        [here / target.name, target]
        if target.is_absolute()
        else [here / target, here / target.name]
    )
    if (path := next((place for place in places if place.is_file()), None)) is None:
        raise _missing_file(name, filename)
    return open_hdf5(path)


def _follow(group: h5py.Group, name: str, depth: int = 0) -> Any:
    """Links are followed here, since HDF5 fails on them without a cause, or loses the name."""
    item = group.file if name.startswith("/") else group
    for step in (step for step in name.split("/") if step not in ("", ".")):
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None:
            return None
        if isinstance(link, h5py.HardLink):
            if (item := item.get(step)) is None:
                raise FileError(f"{name} is damaged. Copy the file again from its source.")
            continue
        if depth > MAX_LINKS:
            raise FileError(f"{name} is a link that leads back to itself. Name the data set.")
        start = (
            _linked_file(item, link.filename, name) if isinstance(link, h5py.ExternalLink) else item
        )
        if (item := _follow(start, link.path, depth + 1)) is None:
            raise FileError(f"{name} links to {link.path}, which is missing. Name the data set.")
    return item


def find(group: h5py.Group, *names: str) -> Any:
    """The first of `names` that exists, or None. A link that leads nowhere is an error."""
    return next((item for name in names if (item := _follow(group, name)) is not None), None)


def require(group: h5py.Group, *names: str) -> Any:
    if (item := find(group, *names)) is None:
        raise FileError(f"{' or '.join(names)} is missing. Name the data sets with datasets=.")
    return item


def _missing_file(name: str, filename: str) -> FileError:
    return FileError(
        f"{name} is kept in {filename}, which is missing. Put that file beside this one."
    )


def _source(dataset: h5py.Dataset, filename: str, name: str) -> h5py.Dataset:
    """A source of a virtual data set, where HDF5 will look. It reads zeros for a missing one."""
    if filename == ".":
        return require(dataset.file, name)
    here, target = Path(dataset.file.filename).parent, Path(filename)
    places = [target, here / target.name] if target.is_absolute() else [here / target]
    if (path := next((place for place in places if place.is_file()), None)) is None:
        raise FileError(
            f"{dataset.name} is kept in {filename}, which is missing. Put it at {places[-1]}."
        )
    return require(open_hdf5(path), name)


def _blocks(dataset: h5py.Dataset, mapping: Any) -> list[slice] | None:
    """Where a mapping without an end puts one block of frames after another, or None."""
    space = mapping.vspace
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return None
    start, stride, count, size = (x[0] for x in space.get_regular_hyperslab())
    if h5py.h5s.UNLIMITED not in (count, size):
        return None
    starts = range(start, len(dataset), stride) if count == h5py.h5s.UNLIMITED else [start]
    return [slice(first, min(first + size, len(dataset))) for first in starts]


def _names(dataset: h5py.Dataset, mapping: Any) -> list[tuple[str, str]]:
    """The file and the name of each source. In either, %b stands for a block's number."""
    names = mapping.file_name, mapping.dset_name
    is_series = any("%b" in name.replace("%%", "") for name in names)

    def filled(name: str, block: int) -> str:
        return "%".join(part.replace("%b", str(block)) for part in name.split("%%"))

    count = len(_blocks(dataset, mapping) or ()) if is_series else 1
    return [(filled(names[0], block), filled(names[1], block)) for block in range(count)]


def _stored_bytes(dataset: h5py.Dataset, depth: int = 0) -> int:
    if dataset.external:
        raise FileError(f"{dataset.name} is kept in raw external files. Merge them with h5repack.")
    if not dataset.is_virtual:
        _check_filters(dataset)
        return min(dataset.id.get_storage_size(), Path(dataset.file.filename).stat().st_size)
    if depth > 8:
        raise FileError(f"{dataset.name} is a virtual data set that refers to itself.")
    sources = {names for mapping in dataset.virtual_sources() for names in _names(dataset, mapping)}
    return sum(_stored_bytes(_source(dataset, *source), depth + 1) for source in sources)


def _check_filters(dataset: h5py.Dataset) -> None:
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        number, _, _, name = settings.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            raise FileError(
                f"{dataset.name} is compressed with HDF5 filter {number} {text(name)}, which is "
                "not installed. Point HDF5_PLUGIN_PATH at its plugin, or rewrite it with h5repack."
            )


def _check(dataset: Any) -> int:
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise FileError(f"{dataset.name} must be a data set that holds an array.")
    size = n_bytes(dataset.shape, dataset.dtype)
    check_declared_size(dataset.name, size, _stored_bytes(dataset))
    return size


def _box(space: Any, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The frames that a selection spans."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return tuple(slice(0, n) for n in shape[:-2])
    first, last = space.get_select_bounds()
    return tuple(slice(a, b + 1) for a, b in zip(first[:-2], last[:-2], strict=True))


def written_frames(dataset: h5py.Dataset) -> HostArray:
    """Which frames have storage behind them. HDF5 reads the others as zeros, without a word."""
    if not (dataset.is_virtual or dataset.chunks):
        return np.full(dataset.shape[:-2], dataset.id.get_storage_size() > 0)
    if not dataset.is_virtual:
        pieces, size = np.zeros(dataset.shape[:-2], int), dataset.chunks

        def note(chunk: Any) -> None:
            pairs = zip(chunk.chunk_offset[:-2], size, strict=False)
            pieces[tuple(slice(start, start + n) for start, n in pairs)] += 1

        dataset.id.chunk_iter(note)
        return pieces >= max(pieces.max(initial=0), 1)
    covered, lacking = np.zeros((2, *dataset.shape[:-2]), bool)
    for mapping in dataset.virtual_sources():
        sources = [_source(dataset, *names) for names in _names(dataset, mapping)]
        if (blocks := _blocks(dataset, mapping)) is not None:
            runs = [np.arange(block.start, block.stop) for block in blocks]
            runs = runs if len(sources) == len(runs) else [np.concatenate(runs)]
            for rows, source in zip(runs, sources, strict=True):
                own = np.r_[written_frames(source).ravel(), np.zeros(len(rows), bool)]
                covered[rows], lacking[rows[~own[: len(rows)]]] = True, True
            continue
        source = sources[0]
        place, own = _box(mapping.vspace, dataset.shape), written_frames(source)
        covered[place] = True
        is_all = mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL
        own = own if is_all else own[_box(mapping.src_space, source.shape)]
        frames = mapping.vspace.get_select_npoints() // max(np.prod(source.shape[-2:]), 1)
        if own.all() and own.size >= min(frames, covered[place].size):
            continue
        if frames != covered[place].size:
            raise FileError(
                f"{mapping.file_name}, a part of {dataset.name}, was cut short. Copy it again."
            )
        known = np.zeros(frames, bool)
        known[: own.size] = own.ravel()[:frames]
        lacking[place] |= ~known.reshape(lacking[place].shape)
    return covered & ~lacking


def stack(dataset: Any) -> Hdf5Array:
    """Frames, to be read later."""
    _check(dataset)
    frames = Hdf5Array(str(Path(dataset.file.filename).resolve()), dataset.name)
    frames.written = written_frames(dataset) if dataset.ndim > 2 else None
    return frames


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


def length(dataset: Any, default_unit: str = "m") -> float | None:
    """A `number` in metres."""
    value = number(dataset)
    return value and value * metres_per(units(dataset, default_unit))


def mean_frame(dataset: Any) -> HostArray | None:
    values = read(dataset)
    return None if values is None else values.reshape(-1, *values.shape[-2:]).mean(axis=0)


def listing(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """The shape of every data set, by name. Links are listed unopened, with no shape."""
    shapes: dict[str, tuple[int, ...]] = {}
    groups, seen = [("", file)], {file.id}
    while groups and len(shapes) < MAX_LISTED:
        prefix, group = groups.pop(0)
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                shapes[prefix + name] = ()
            elif isinstance(item := group.get(name), h5py.Dataset):
                shapes[prefix + name] = item.shape or ()
            elif isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                groups.append((f"{prefix}{name}/", item))
    return shapes


def wavelength(energy: Any, default_unit: str = "eV") -> float | None:
    """That of photons whose energy this data set holds."""
    return (
        None if energy is None else photon_wavelength(number(energy), units(energy, default_unit))
    )
