"""PtyLab's HDF5 files."""

import h5py

from .. import hdf5
from ..files import FileError
from ..recording import Recording, Request, Turned, as_pairs

REVERSE_COLUMNS, REVERSE_ROWS, TRANSPOSE = 1, 2, 4


def matches(file: h5py.File) -> bool:
    return "ptychogram" in file


def is_fourier(file: h5py.File) -> bool:
    """Whether it holds an LED microscope's images in place of diffraction patterns."""
    return "zled" in file and "zo" not in file


def oriented(file: h5py.File, frames: object) -> Turned:
    """The frames as the file's `orientation` turns them."""
    orientation = int(hdf5.number(hdf5.find(file, "orientation")) or 0)
    return Turned(
        frames,
        transpose=bool(orientation & TRANSPOSE),
        rows=slice(None, None, -1 if orientation & REVERSE_ROWS else 1),
        columns=slice(None, None, -1 if orientation & REVERSE_COLUMNS else 1),
    )


def read(file: h5py.File, request: Request) -> Recording:
    if is_fourier(file):
        raise FileError(
            "it holds Fourier ptychography, a different model. Give it by itself to the command, "
            "or to magpie_est.fourier.reconstruct."
        )
    encoder = hdf5.read(hdf5.find(file, "encoder"))
    return Recording(
        format="PtyLab",
        frames=oriented(file, hdf5.stack(hdf5.require(file, "ptychogram"))),
        # (row, column), as PtyLab's code uses them, although its manual says (x, y).
        positions=None if encoder is None else as_pairs("encoder", encoder),
        position_unit="m",
        wavelength=hdf5.number(hdf5.find(file, "wavelength")),
        distance=hdf5.number(hdf5.find(file, "zo")),
        detector_pixel=hdf5.number(hdf5.find(file, "dxd")),
    )
