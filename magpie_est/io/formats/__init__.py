"""One module per format, each with a `read` that returns a `Recording`, and their detection."""

from importlib import import_module
from pathlib import Path
from typing import BinaryIO

from ..files import FileError
from ..recording import Recording, Request

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
MAGICS = {
    "npy": (b"\x93NUMPY",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "merlin": (b"MQ1,", b"HDR,"),
    "synchrotron": (b"###CBF",),
}
BY_SUFFIX = {".raw": "empad", ".xml": "xml", ".mib": "merlin", ".hdr": "merlin"}
BY_SUFFIX |= {".mrc": "mrc", ".mrcs": "mrc", ".dm3": "gatan", ".dm4": "gatan"}
BY_SUFFIX |= {".edf": "synchrotron"}
# A module is imported only for its own files.
READERS = {
    "npy": "numpy_files.read_npy",
    "npz": "numpy_files.read_npz",
    "mat": "matlab.read",
    "mat73": "matlab.read_hdf5",
    "xml": "empad.read_xml",
    "zarr": "zarr_stores.read",
    "folder": "series.read_folder",
    **{name: f"{name}.read" for name in ("tiff", "empad", "merlin", "mrc", "gatan", "synchrotron")},
}
IN_LIBERTEM = {
    ".blo": "a NanoMEGAS block file",
    ".frms6": "a PNDetector FRMS6 file",
    ".gtg": "a Gatan K2 raw scan",
    ".seq": "a Norpix SEQ file",
    ".ser": "a TIA series",
    ".tvips": "a TVIPS stream",
}
UNREAD = {
    ".eer": "an EER movie",
    ".emi": "a TIA document",
    ".tpx3": "a Timepix3 event stream",
    ".spe": "a Princeton Instruments SPE file",
    ".sif": "an Andor SIF file",
    ".nd2": "a Nikon ND2 file",
    ".czi": "a Zeiss CZI file",
    **dict.fromkeys((".fits", ".fit"), "a FITS file"),
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp"), "a picture"),
    **dict.fromkeys((".pkl", ".pickle", ".pt"), "a pickle, which could run code"),
    **dict.fromkeys((".gz", ".bz2", ".xz", ".tar"), "an archive, which must be unpacked"),
}


def _is_hdf5(file: BinaryIO) -> bool:
    """Its signature follows a user block, whose size is 0 or a power of two from 512 on."""
    size, start = file.seek(0, 2), 0
    while start < size:
        file.seek(start)
        if file.read(8) == HDF5_MAGIC:
            return True
        start = max(2 * start, 512)
    return False


def container(path: Path) -> str | None:
    """The kind of file, by its content where it has a signature."""
    from .zarr_stores import is_store

    if path.is_dir():
        return "zarr" if is_store(path) else "folder"
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(256)
        if head.startswith(b"PK\x03\x04"):  # whose members may be HDF5 files
            return "xlsx" if suffix == ".xlsx" else "zarr" if is_store(path) else "npz"
        if _is_hdf5(file):
            return "mat73" if head.startswith(b"MATLAB") or suffix == ".mat" else "hdf5"
    if head.startswith(b"MATLAB"):
        return "mat"
    if suffix in (".gz", ".bz2") and path.stem.lower().endswith((".cbf", ".edf")):
        return "synchrotron"
    if suffix == ".eer":
        return None  # a TIFF, but of a codec that keeps events
    found = (kind for kind, magics in MAGICS.items() if head.startswith(magics))
    is_mrc = head[208:212] == b"MAP " and b"\0" in head
    return next(found, "mrc" if is_mrc else BY_SUFFIX.get(suffix))


def _read_hdf5(request: Request) -> Recording:
    from ...scan.lazy import open_hdf5
    from .. import hdf5
    from . import cxi, datacubes, dectris, events, named, nexus, pairs, ptyd, ptylab

    with open_hdf5(request.path) as file:
        if str(file.attrs.get("format")) == "magpie_est result":
            raise FileError("this is a result, not a scan. Open it with load_result.")
        for module in (
            () if request.datasets else (dectris, nexus, cxi, ptyd, ptylab, pairs, events)
        ):
            if module.matches(file):
                return module.read(file, request)
        if not request.datasets and datacubes.is_emd(file):
            return datacubes.read_emd(file)
        if not request.datasets and datacubes.is_hyperspy(file):
            return datacubes.read_hyperspy(file, hdf5.stack)
        recording = named.read_hdf5(file, request)
        if "frames" in request.datasets:
            datacubes.add_axes(recording, file, request.datasets["frames"].strip("/"))
        return recording


def _refusal(suffix: str) -> FileError:
    if suffix in IN_LIBERTEM:
        return FileError(
            f"this is {IN_LIBERTEM[suffix]}, which needs LiberTEM. Open it with that library's "
            "Context.load, and give the data set to load_scan or reconstruct."
        )
    if suffix in UNREAD:
        return FileError(f"this is {UNREAD[suffix]}. That is not read: save it as HDF5 or TIFF.")
    return FileError(
        "this is no HDF5, NumPy, MATLAB, TIFF, Zarr, MRC, DM, CBF, EDF, Merlin or EMPAD file, or "
        "its start is damaged. Convert it to one of those."
    )


def read(request: Request) -> Recording:
    if (kind := container(request.path)) == "hdf5":
        return _read_hdf5(request)
    if kind not in READERS:
        raise _refusal(request.path.suffix.lower())
    module, function = READERS[kind].split(".")
    return getattr(import_module(f".{module}", __name__), function)(request)
