"""The files that a command writes, and which files it may replace."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from ..io.export import is_exported
from ..io.files import check_writable, writing
from ..io.results import check_destination
from .parser import LOADING, PREPARING, given

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5", ".nxs")
PICTURE_SUFFIXES = (".png", ".tiff", ".tif")


class Outputs(NamedTuple):
    result: Path
    png: Path
    tiff: Path | None
    probe: Path | None


def save_picture(figure: Any, path: Path, maker: str, **options: Any) -> None:
    kind = path.suffix[1:].lower() or "png"
    mark = {"metadata": {"Software": maker}} if kind == "png" else {}
    with writing(path, overwrite=True) as temporary:
        figure.savefig(temporary, format=kind, **mark, **options)


def is_our_picture(path: Path, maker: str) -> bool:
    """Whether `save_picture` wrote it. The first release's pictures have only their names."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(256)
    has_our_name = maker == "magpie_est" or path.stem == maker
    return f"Software\0{maker}".encode() in head or (
        has_our_name and b"Software\0Matplotlib" in head
    )


def is_input(path: Path, options: argparse.Namespace) -> bool:
    """Whether the command reads this file, or would if it were written into a folder of frames."""
    named = (*options.files, options.reference, *given(options, LOADING | PREPARING).values())
    for source in (x for x in named if isinstance(x, Path) and x.exists()):
        is_in_folder = source.is_dir() and path.resolve().parent == source.resolve()
        if is_in_folder and path.suffix == ".tiff":
            return True
        if path.exists() and path.samefile(source):
            return True
    return False


def every_output(result: Path) -> Outputs:
    """The names of all the files that may be written with this result."""
    # In run_0.1 the ".1" is no suffix.
    stem = result.stem if result.suffix.lower() in HDF5_SUFFIXES else result.name
    endings = ".png", ".tiff", "_probe.tiff"
    return Outputs(result, *(result.with_name(stem + ending) for ending in endings))


def choose_outputs(result: Path, options: argparse.Namespace) -> Outputs:
    """The files to write, checked before any work."""
    if result.suffix.lower() in PICTURE_SUFFIXES:
        raise ValueError(f"--output names the HDF5 result, so {result} should end in .h5.")
    outputs = every_output(result)
    if not (options.tiff or options.unwrap):
        outputs = outputs._replace(tiff=None)
    if not options.export_probe:
        outputs = outputs._replace(probe=None)
    resumes = options.resume and result.is_file()
    for path in filter(None, outputs):
        if is_input(path, options):
            raise ValueError(
                f"{path} is an input, which is never replaced. Choose another --output."
            )
        if path.is_file() and not options.overwrite:
            is_ours = path == result or is_our_picture(path, "magpie_est") or is_exported(path)
            if not (resumes and is_ours):
                cure = "--overwrite" if options.resume else "--overwrite, --resume"
                raise FileExistsError(f"{path} exists. Use {cure} or another --output.")
        check_writable(path, overwrite=True)
    check_destination(result, overwrite=True)
    return outputs
