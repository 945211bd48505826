"""Series of CBF and EDF files, as the detectors of synchrotrons write them, through FabIO."""

import base64
import bz2
import gzip
import hashlib
import re
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import HostArray
from ..files import FileError, check_declared_size, n_bytes
from ..recording import UNKNOWN_ORIENTATION, Recording, Records, Request
from . import series

START_OF_PIXELS = b"\x0c\x1a\x04\xd5"
UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
BURST = re.compile(r"(.*_\d+_)(\d+)_(\d+)")  # NAME_SCAN_, POINT and BURST


def _content(path: Path) -> bytes:
    """A file's bytes, unpacked. FabIO would read zeros from a truncated archive."""
    if (unpacker := UNPACKERS.get(path.suffix.lower())) is None:
        return path.read_bytes()
    pieces, size = [], 0
    with unpacker(path) as file:
        try:
            while piece := file.read(2**22):
                pieces.append(piece)
                size += len(piece)
                check_declared_size(path.name, size, path.stat().st_size)
        except (EOFError, OSError, zlib.error):
            raise _damaged(path) from None
    return b"".join(pieces)


def _opened(kind: str, path: Path, **options: bool) -> Any:
    try:
        from fabio import cbfimage, edfimage, fabioutils
    except ImportError:
        raise ImportError(f"{kind} files need FabIO: pip install 'magpie_est[fabio]'.") from None
    image = cbfimage.CbfImage() if kind == "CBF" else edfimage.EdfImage()
    is_packed = path.suffix.lower() in UNPACKERS
    return image.read(fabioutils.BytesIO(_content(path)) if is_packed else str(path), **options)


def _damaged(path: Path) -> FileError:
    return FileError(f"{path.name} is truncated or damaged. Copy it again.")


def _cbf_frame(path: Path) -> HostArray:
    """FabIO only logs damage, and decodes what there is."""
    head, _, rest = _content(path).partition(START_OF_PIXELS)
    fields = dict(re.findall(rb"([\w-]+): *(\S+)", head))
    size, digest = int(fields.get(b"X-Binary-Size", -1)), fields.get(b"Content-MD5")
    found = base64.b64encode(hashlib.md5(rest[:size], usedforsecurity=False).digest())
    if not 0 < size <= len(rest) or digest not in (None, found):
        raise _damaged(path)
    compression = re.search(rb"conversions *= *\"?x-CBF_(\w+)", head, re.IGNORECASE)
    scheme = compression[1].decode().lower() if compression else "no"
    if scheme != "byte_offset":
        raise FileError(
            f"{path.name} has {scheme} compression, and only byte_offset is read. Convert the "
            "files, for example with CBFlib's cif2cbf."
        )
    sides = (int(fields.get(b"X-Binary-Size-%s-Dimension" % x, 0)) for x in (b"Fastest", b"Second"))
    check_declared_size(path.name, 4 * next(sides) * next(sides), size)
    return _opened("CBF", path, check_MD5=False).data


def _as_records(path: Path, file: Any) -> Records | None:
    """An EDF file's frames, if they lie evenly and plainly, and so need no parsing to be read."""
    if file.nframes < 2 or path.suffix.lower() in UNPACKERS:
        return None
    frames = [file.get_frame(index) for index in range(file.nframes)]
    keys = "ByteOrder", "DataType", "Dim_1", "Dim_2", "Compression", "EDF_BinaryFileName"
    layouts = {(frame.blobsize, *map(frame.header.get, keys)) for frame in frames}
    strides = set(np.diff([frame.start for frame in frames]).tolist())
    if len(layouts) != 1 or len(strides) != 1 or len(file.shape) != 2:
        return None
    size, byte_order, *_, compression, other_file = layouts.pop()
    order = {"LowByteFirst": "<", "HighByteFirst": ">"}.get(byte_order)
    header = strides.pop() - size
    is_plain = compression in (None, "None") and other_file is None
    if not (order and is_plain and size == n_bytes(file.shape, file.dtype)):
        return None
    if header > frames[0].start:
        return None
    shape, dtype = (file.nframes, *file.shape), np.dtype(file.dtype).newbyteorder(order)
    records = Records(path.resolve(), shape, dtype.str, header, offset=frames[0].start - header)
    is_same = np.array_equal(records[(slice(0, 1),)][0], frames[0].data, equal_nan=True)
    return records if is_same else None


@dataclass
class Images:
    """The frames of one file, read on demand."""

    path: Path
    shape: tuple[int, ...]
    dtype: Any
    is_cbf: bool

    @classmethod
    def of_edf(cls, path: Path) -> "Images | Records":
        with _opened("EDF", path) as file:
            if file.incomplete_file or not file.nframes:
                raise _damaged(path)
            shape = (file.nframes, *file.shape)
            return _as_records(path, file) or cls(path.resolve(), shape, file.dtype, False)

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        if self.is_cbf:
            frames = _cbf_frame(self.path)[None]
        else:
            with _opened("EDF", self.path) as file:
                frames = np.array([file.get_frame(i).data for i in range(self.shape[0])[key[0]]])
        if frames.shape[1:] != self.shape[1:]:
            raise FileError(f"{self.path.name} has frames of another shape. Move it elsewhere.")
        return frames


def _series_names(paths: list[Path], *, joins_bursts: bool) -> dict[Path, tuple[str, str]]:
    """What each file's name shares with the others of its series.

    That is all but the last number. In NAME_SCAN_POINT_BURST it is all but the last two, if each
    point has one file, or with `joins_bursts` if each has as many as the others.
    """
    names = {p: (series.split(p)[0], series.ending(p)) for p in paths}
    lengths = Counter(names.values())
    are_even = joins_bursts and len(set(lengths.values())) == 1
    for path, name in names.items():
        match = BURST.fullmatch(series.stem(path))
        if match and (are_even or lengths[name] == 1):
            names[path] = match[1] + "*", name[1]
    return names


def _paths(path: Path) -> list[Path]:
    """A folder's only series, or the one that a file belongs to."""
    if path.is_dir():
        paths = series.listed(path, ".cbf", ".edf") or series.listed(path, *series.PACKED)
    else:
        paths = series.listed(path.parent, ".cbf", ".edf", *series.PACKED)
    names = _series_names(paths, joins_bursts=path.is_dir())
    if not path.is_dir():
        return [p for p in paths if names[p] == names.get(path)] or [path]
    if len(firsts := {names[p]: p.name for p in reversed(paths)}) > 1:
        some = ", ".join(sorted(firsts.values())[:5])
        raise FileError(f"this folder has {len(firsts)} series. Name a file of one: {some}.")
    return paths


def _add_pilatus_header(recording: Recording, text: str) -> None:
    def number(pattern: str) -> float | None:
        match = re.search(rf"# *{pattern.format(r'([0-9][0-9.eE+-]*)')}", text)
        return (float(match[1]) or None) if match else None

    angstroms = number("Wavelength:? +{} A")
    recording.wavelength = angstroms and 1e-10 * angstroms
    recording.distance = number("Detector_distance:? +{} m\\b")
    recording.detector_pixel = number("Pixel_size:? +{} m\\b")
    recording.cutoff = number("Count_cutoff:? +{}")
    column, row = number(r"Beam_xy:? *\( *{}"), number(r"Beam_xy:? *\([^,)]*, *{}")
    height, width = recording.frames.shape[1:]
    if row and column and row < height and column < width:  # it is (0, 0) if it was never set
        recording.nominal_center = row, column


def read(request: Request) -> Recording:
    paths = _paths(request.path)
    with UNPACKERS.get(paths[0].suffix.lower(), open)(paths[0], "rb") as file:
        head = file.read(2**14).partition(START_OF_PIXELS)[0].decode("latin-1")
    if head.startswith("###CBF"):
        first = _cbf_frame(paths[0])

        def like_first(path: Path) -> Images:
            if request.growing and path == paths[-1]:
                _cbf_frame(path)
            return Images(path.resolve(), (1, *first.shape), first.dtype, True)

        recording = series.joined("CBF", paths, like_first, request)
        _add_pilatus_header(recording, head)
    else:
        if request.path.is_file() and Images.of_edf(request.path).shape[0] > 1:
            paths = [request.path]  # a whole scan, whose number is the scan's
        recording = series.joined("EDF", paths, Images.of_edf, request)
    recording.dc = "center"
    recording.caveats.append(UNKNOWN_ORIENTATION)
    return recording
