"""Series of CBF and EDF files, as the detectors of synchrotrons write them, through FabIO."""

import base64
import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import HostArray
from ..files import FileError, check_declared_size
from ..recording import UNKNOWN_ORIENTATION, Recording, Request
from . import series

START_OF_PIXELS = b"\x0c\x1a\x04\xd5"


def _opened(kind: str, path: Path, **options: bool) -> Any:
    try:
        from fabio import cbfimage, edfimage
    except ImportError:
        raise ImportError(f"{kind} files need FabIO: pip install 'magpie_est[fabio]'.") from None
    image = cbfimage.CbfImage() if kind == "CBF" else edfimage.EdfImage()
    return image.read(str(path), **options)


def _damaged(path: Path) -> FileError:
    return FileError(f"{path.name} is truncated or damaged. Copy it again.")


def _cbf_frame(path: Path) -> HostArray:
    """FabIO only logs damage, and decodes what there is."""
    head, _, rest = path.read_bytes().partition(START_OF_PIXELS)
    fields = dict(re.findall(rb"([\w-]+): *(\S+)", head))
    size, digest = int(fields.get(b"X-Binary-Size", -1)), fields.get(b"Content-MD5")
    found = base64.b64encode(hashlib.md5(rest[:size], usedforsecurity=False).digest())
    if not 0 < size <= len(rest) or digest not in (None, found):
        raise _damaged(path)
    sides = (int(fields.get(b"X-Binary-Size-%s-Dimension" % x, 0)) for x in (b"Fastest", b"Second"))
    check_declared_size(path.name, 4 * next(sides) * next(sides), size)
    return _opened("CBF", path, check_MD5=False).data


@dataclass
class Images:
    """The frames of one file, read on demand."""

    path: Path
    shape: tuple[int, ...]
    dtype: Any
    is_cbf: bool

    @classmethod
    def of_edf(cls, path: Path) -> "Images":
        with _opened("EDF", path) as file:
            if file.incomplete_file or not file.nframes:
                raise _damaged(path)
            return cls(path.resolve(), (file.nframes, *file.shape), file.dtype, False)

    def __getitem__(self, key: tuple[slice]) -> HostArray:
        if self.is_cbf:
            frames = _cbf_frame(self.path)[None]
        else:
            with _opened("EDF", self.path) as file:
                frames = np.array([file.get_frame(i).data for i in range(self.shape[0])[key[0]]])
        if frames.shape[1:] != self.shape[1:]:
            raise FileError(f"{self.path.name} has frames of another shape. Move it elsewhere.")
        return frames


def _paths(path: Path) -> list[Path]:
    """A folder's only series, or the one that a file belongs to."""
    paths = series.listed(path if path.is_dir() else path.parent, ".cbf", ".edf")
    names = {p: (series.split(p)[0], p.suffix) for p in paths}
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


def read(request: Request) -> Recording:
    paths = _paths(request.path)
    with paths[0].open("rb") as file:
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
