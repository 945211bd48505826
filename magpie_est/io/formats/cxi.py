"""CXI, as CDTools, PyNX and SHARP write it, and its NeXus form NXcxi_ptycho."""

from typing import Any

import h5py
import numpy as np

from ...arrays import HostArray
from ...scan.lazy import open_hdf5
from .. import hdf5
from ..files import FileError, reading
from ..recording import UNKNOWN_ORIENTATION, Recording, Request, Turned, as_probe
from ..units import metres_per, photon_wavelength
from . import pairs

DETECTOR, SOURCE, BEAM = (
    f"entry_1/instrument_1/{name}_1" for name in ("detector", "source", "beam")
)
TRANSLATIONS = (
    "entry_1/sample_1/geometry_1/translation",
    "entry_1/data_1/translation",
    f"{DETECTOR}/translation",
    "sample_1/geometry_1/translation",
    "data_1/translation",
)
NEAR_FIELD = "entry_1/data_1/process_1/configuration/near_field"  # PyNX's
MONITORS = (
    "entry_1/data_1/monitor",
    "entry_1/monitor_1/data",
    "entry_1/instrument_1/monitor/data",
    f"{DETECTOR}/intensities",
    "entry_1/intensities",
)
DEFAULT_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])  # a step in row, then in column
LEVEL = 0.02  # radians; less tilt than this stretches the image by 2 parts in 10,000
HAS_SIGNAL = 0x1000  # the one mask flag that is no fault
PYNX_HC_RATIO = 1.2384e-6 / 1.239841984e-6  # PyNX derives the energy with an inexact hc


def matches(file: h5py.File) -> bool:
    return "entry_1" in file


def _translation(file: h5py.File) -> tuple[HostArray | None, bool]:
    """The sample's (x, y, z) per frame in metres, and whether it was stored in PyNX's layout."""
    if (dataset := hdf5.find(file, *TRANSLATIONS)) is None:
        return None, False
    values = hdf5.read(dataset).astype(float) * metres_per(hdf5.units(dataset, "m"))
    by_rows = values.ndim == 2 and values.shape[0] == 3
    if values.shape == (3, 3):  # z is the axis that does not move
        by_rows = np.ptp(values[2]) == 0 and np.ptp(values[:, 2]) > 0
    if not by_rows and values.shape[-1:] != (3,):
        raise FileError(f"{dataset.name} must have shape (N, 3) or (3, N); it has {values.shape}.")
    is_pynx = by_rows and hdf5.number(hdf5.find(file, "cxi_version")) == 140
    return values.T if by_rows else values.reshape(-1, 3), is_pynx


def _basis(file: h5py.File) -> HostArray | None:
    basis = hdf5.read(hdf5.find(file, f"{DETECTOR}/basis_vectors"))
    if basis is None:
        return None
    if basis.shape not in ((2, 3), (3, 2)) or not basis.any():
        raise FileError(f"basis_vectors must be two 3-vectors; got {basis.tolist()}.")
    return (basis if basis.shape == (2, 3) else basis.T).astype(float)


def _wavelength(file: h5py.File, *, is_nexus: bool, is_pynx: bool) -> float | None:
    if stored := hdf5.length(hdf5.find(file, f"{SOURCE}/wavelength")):
        return stored
    # In NeXus the source's energy is the accelerator's.
    names = [f"{BEAM}/energy", f"{BEAM}/incident_beam_energy"] if is_nexus else [f"{SOURCE}/energy"]
    if (energy := hdf5.find(file, *names)) is None:
        return None
    value = hdf5.number(energy)
    if value and value > 1e-9 and not hdf5.units(energy, ""):
        return None  # not the joules that the format asks for, so the user must say
    wavelength = photon_wavelength(value, hdf5.units(energy, "J"))
    return wavelength and wavelength * (PYNX_HC_RATIO if is_pynx else 1)


def _distance(file: h5py.File) -> float | None:
    if distance := hdf5.length(hdf5.find(file, f"{DETECTOR}/distance")):
        return distance
    corner = hdf5.read(hdf5.find(file, f"{DETECTOR}/corner_position"))
    return None if corner is None else abs(float(corner.flat[2])) or None


def read(file: h5py.File, request: Request) -> Recording:
    def detector(*names: str) -> Any:
        return hdf5.find(file, *(f"{DETECTOR}/{name}" for name in names))

    is_nexus = hdf5.text(hdf5.find(file, "entry_1/definition")) == "NXcxi_ptycho"
    if (
        "entry_1/ptychodus" in file
        and hdf5.find(file, f"{DETECTOR}/data", "entry_1/data_1/data") is None
    ):
        raise FileError(
            "it holds parameters only. Open the file of frames, and pass this one as parameters."
        )
    data = hdf5.require(
        file, f"{DETECTOR}/data", "entry_1/data_1/data", f"{DETECTOR}/data_1", "data_1/data"
    )
    translation, is_pynx = _translation(file)
    basis = None if is_pynx else _basis(file)
    pitch: Any = [hdf5.length(detector(f"{axis}_pixel_size")) for axis in "yx"]
    if None in pitch:
        pitch = None if basis is None else np.linalg.norm(basis, axis=1)
    directions = DEFAULT_BASIS if basis is None else basis / np.linalg.norm(basis, axis=1)[:, None]
    mask = hdf5.read(detector("mask"))
    probe = hdf5.read(hdf5.find(file, f"{SOURCE}/illumination", f"{SOURCE}/probe"))
    recording = Recording(
        format="NXcxi_ptycho" if is_nexus else "CXI (PyNX)" if is_pynx else "CXI",
        frames=hdf5.stack(data),
        # The sample moves by T, so the probe moves over it by -T.
        positions=None if translation is None else -translation @ directions.T,
        position_unit="m",
        probe=None if probe is None else as_probe(probe),
        valid=None if mask is None else mask.astype(np.int64) & ~HAS_SIGNAL == 0,
        dark=hdf5.mean_frame(detector("data_dark", "dark")),
        efficiency=hdf5.read(detector("qe_mask")),
        wavelength=_wavelength(file, is_nexus=is_nexus, is_pynx=is_pynx),
        distance=_distance(file),
        detector_pixel=pitch,
        near_field=bool(hdf5.number(hdf5.find(file, NEAR_FIELD))),
        flux=hdf5.read(hdf5.find(file, *MONITORS)),
        caveats=[UNKNOWN_ORIENTATION] * is_nexus,
    )
    axes = hdf5.text(data.attrs.get("axes")).split(":")[-2:]
    if axes == ["x", "y"] or (is_nexus and axes != ["y", "x"]):
        recording.frames = Turned(recording.frames, transpose=True)
        for name in ("probe", "valid", "dark", "efficiency"):
            if (image := getattr(recording, name)) is not None:
                setattr(recording, name, image.swapaxes(-2, -1))
    centre = [hdf5.length(detector(f"beam_center_{axis}")) for axis in "yx"]
    if is_nexus and centre[0] and centre[1] and pitch is not None:
        recording.center = (centre[0] / pitch[0], centre[1] / pitch[1])
    _add_surface(recording, file, directions, translation)
    if translation is None and (product := request.parameters or pairs.partner(request.path)):
        with reading(product), open_hdf5(product) as other:
            _add_product(recording, other)
    return recording


def _add_surface(
    recording: Recording, file: h5py.File, directions: HostArray, translation: HostArray | None
) -> None:
    """The sample's `orientation` has the directions of its own x and y axes."""
    if (axes := hdf5.read(hdf5.find(file, "entry_1/sample_1/geometry_1/orientation"))) is None:
        return
    if axes.size != 6 or not np.any(normal := np.cross(*axes.reshape(2, 3).astype(float))):
        recording.caveats.append("Ignored the sample's orientation, which is not two directions.")
        return
    tilt = np.arctan2(directions @ normal * np.copysign(1, normal[2]), abs(normal[2]))
    if np.abs(tilt).max() > LEVEL:
        recording.surface_tilt = tilt
        # A stage that moves along the surface has no third coordinate.
        if (
            translation is not None
            and np.ptp(translation[:, 2]) > LEVEL * np.ptp(translation, 0).max()
        ):
            recording.position_axes = "laboratory"


def _add_product(recording: Recording, file: h5py.File) -> None:
    """Ptychodus exports the positions and the probe in a CXI file of their own."""
    if (translation := _translation(file)[0]) is None:
        raise FileError("it has no translation. Pass the product's CXI file as parameters.")
    own = hdf5.find(file, "entry_1/ptychodus")
    names = [name for name in own or () if "index" in name]
    indexes = hdf5.read(own[names[0]]) if len(names) == 1 else None
    pairs.pair_by_index(recording, -translation @ DEFAULT_BASIS.T, None, indexes)
    if (probe := hdf5.read(hdf5.find(file, f"{SOURCE}/illumination"))) is not None:
        recording.probe = as_probe(probe[0] if probe.ndim == 4 else probe)
    recording.caveats.append(
        "Ptychodus's CXI export does not say near or far field. If near, pass near_field."
    )
