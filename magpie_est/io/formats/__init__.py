"""One module per format, each with a `read` that returns a `Recording`, and their detection."""

from pathlib import Path

from ..files import FileError
from ..recording import Recording, Request

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def container(path: Path) -> str | None:
    """The kind of file, by its content where it has a signature."""
    if path.is_dir():
        return "tiff"
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"MATLAB"):
        return "mat73" if head[512:520] == HDF5_MAGIC else "mat"
    if any(head[start : start + 8] == HDF5_MAGIC for start in (0, 512, 1024, 2048)):
        return "mat73" if path.suffix.lower() == ".mat" else "hdf5"
    for kind, magic in (("npy", b"\x93NUMPY"), ("npz", b"PK\x03\x04"), ("tiff", TIFF_MAGICS)):
        if head.startswith(magic):
            return kind
    return "empad" if path.suffix.lower() == ".raw" else None


def read(request: Request) -> Recording:
    import h5py

    from . import cxi, empad, matlab, named, numpy_files, pairs, ptyd, ptylab, tiff

    kind = container(request.path)
    if kind is None:
        raise FileError(
            "this is no HDF5, NumPy, MATLAB, TIFF or EMPAD .raw file, or its start is damaged. "
            "Convert it to one of those."
        )
    if kind != "hdf5":
        readers = {"npy": numpy_files.read_npy, "npz": numpy_files.read_npz, "tiff": tiff.read}
        readers |= {"mat": matlab.read, "mat73": matlab.read_hdf5, "empad": empad.read}
        return readers[kind](request)
    with h5py.File(request.path, "r") as file:
        if file.attrs.get("format") == "magpie_est result":
            raise FileError("this is a result, not a scan. Open it with load_result.")
        for module in () if request.datasets else (cxi, ptyd, ptylab, pairs):
            if module.matches(file):
                return module.read(file, request)
        return named.read_hdf5(file, request)
