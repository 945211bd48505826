"""One module per format, each with a `read` that returns a `Recording`, and their detection."""

from pathlib import Path

from ..files import FileError
from ..recording import Recording, Request

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
BY_SUFFIX = {".raw": "empad", ".xml": "xml", ".mib": "merlin", ".hdr": "merlin"}
TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def container(path: Path) -> str | None:
    """The kind of file, by its content where it has a signature."""
    from .zarr_stores import is_store

    if path.is_dir():
        return "zarr" if is_store(path) else "tiff"
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"MATLAB"):
        return "mat73" if head[512:520] == HDF5_MAGIC else "mat"
    if any(head[start : start + 8] == HDF5_MAGIC for start in (0, 512, 1024, 2048)):
        return "mat73" if path.suffix.lower() == ".mat" else "hdf5"
    if head.startswith(b"PK\x03\x04"):
        return "xlsx" if path.suffix.lower() == ".xlsx" else "zarr" if is_store(path) else "npz"
    for kind, magic in (
        ("npy", b"\x93NUMPY"),
        ("tiff", TIFF_MAGICS),
        ("merlin", (b"MQ1,", b"HDR,")),
    ):
        if head.startswith(magic):
            return kind
    return BY_SUFFIX.get(path.suffix.lower())


def _read_hdf5(request: Request) -> Recording:
    from ...scan.lazy import open_hdf5
    from .. import hdf5
    from . import cxi, datacubes, dectris, named, nexus, pairs, ptyd, ptylab

    with open_hdf5(request.path) as file:
        if str(file.attrs.get("format")) == "magpie_est result":
            raise FileError("this is a result, not a scan. Open it with load_result.")
        if not request.datasets:
            for module in (dectris, nexus, cxi, ptyd, ptylab, pairs):
                if module.matches(file):
                    return module.read(file, request)
            if datacubes.is_emd(file):
                return datacubes.read_emd(file, request)
            if datacubes.is_hyperspy(file):
                return datacubes.read_hyperspy(file, hdf5.stack)
        return named.read_hdf5(file, request)


def read(request: Request) -> Recording:
    from . import empad, matlab, merlin, numpy_files, tiff, zarr_stores

    readers = {
        "hdf5": _read_hdf5,
        "npy": numpy_files.read_npy,
        "npz": numpy_files.read_npz,
        "tiff": tiff.read,
        "mat": matlab.read,
        "mat73": matlab.read_hdf5,
        "empad": empad.read,
        "xml": empad.read_xml,
        "merlin": merlin.read,
        "zarr": zarr_stores.read,
    }
    if (kind := container(request.path)) not in readers:
        raise FileError(
            "this is no HDF5, NumPy, MATLAB, TIFF, Zarr, Merlin or EMPAD file, or its start is "
            "damaged. Convert it to one of those."
        )
    return readers[kind](request)
