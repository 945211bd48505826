"""One asymmetric, rectangular scan, written as each program writes it.

Each writer returns the path to open and the options that its format leaves to the user.
"""

import h5py
import hdf5plugin
import numpy as np
import scipy.io
import tifffile
from scipy.constants import c, e, h

from tests.helpers import small_scan

SCAN, TRUTH = small_scan((20, 26), (3, 4), jitter=1.5, noise=1)
FRAMES = np.fft.fftshift(SCAN.frames, (1, 2)).astype(np.int32)
POSITIONS, N = SCAN.positions, len(SCAN)
BAD = np.zeros((20, 26), bool)
BAD[2, 5] = BAD[17, 1] = True
WAVELENGTH, DISTANCE, PITCH = 1.3e-10, 2.1, 75e-6
PIXEL = WAVELENGTH * DISTANCE / (PITCH * np.array([20, 26]))
Y, X = (METRES := POSITIONS * PIXEL).T
XYZ, JOULES = np.c_[X, Y, 0 * X], h * c / WAVELENGTH
GEOMETRY = {"wavelength": WAVELENGTH, "distance": DISTANCE, "detector_pixel": PITCH}
D, SOURCE = "entry_1/instrument_1/detector_1", "entry_1/instrument_1/source_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"
DETECTOR = {f"{D}/distance": DISTANCE, f"{D}/x_pixel_size": PITCH, f"{D}/y_pixel_size": PITCH}


def hdf5(path, items, attributes=None, **options):
    with h5py.File(path, "w", **options) as file:
        for name, value in items.items():
            if isinstance(value, dict):
                file.create_dataset(name, **value)
            else:
                file[name] = value
        for name, values in (attributes or {}).items():
            file[name].attrs.update(values)
    return path


def cdtools(folder, **changes):
    items = {
        "cxi_version": 160,
        f"{D}/data": {"data": FRAMES, "compression": "gzip"},
        "entry_1/data_1/data": h5py.SoftLink(f"/{D}/data"),
        TRANSLATION: XYZ,
        f"{D}/basis_vectors": [[0, -PITCH], [-PITCH, 0], [0, 0]],
        f"{D}/mask": np.where(BAD, 1, 0x1000 * (FRAMES[0] > 5)).astype(np.uint32),
        f"{SOURCE}/wavelength": WAVELENGTH,
        f"{SOURCE}/energy": 1.01 * JOULES,
    }
    return hdf5(folder / "scan.cxi", items | DETECTOR | changes), {}


def cxi_with_turned_detector(folder):
    basis = [[PITCH, 0, 0], [0, -PITCH, 0]]
    return cdtools(folder, **{f"{D}/basis_vectors": basis, TRANSLATION: np.c_[-Y, X, 0 * X]})


def pynx(folder):
    dark = np.arange(520).reshape(20, 26) % 7
    items = {
        "cxi_version": 140,
        f"{D}/data": {
            "data": FRAMES + dark,
            "chunks": (1, 20, 26),
            "shuffle": True,
            "compression": "gzip",
        },
        f"{D}/dark": dark,
        TRANSLATION: XYZ.T,
        f"{D}/basis_vectors": [[0, PITCH, 0], [PITCH, 0, 0]],
        f"{D}/mask": BAD.astype(np.int8),
        f"{SOURCE}/energy": 1.2384e-6 / WAVELENGTH * e,
    }
    return hdf5(folder / "scan.cxi", items | DETECTOR), {}


def sharp(folder):
    items = {
        f"{D}/data": {"data": FRAMES, **hdf5plugin.Bitshuffle()},
        "entry_1/data_1/translation": XYZ,
        f"{SOURCE}/energy": JOULES,
        f"{SOURCE}/illumination": SCAN.probe,
    }
    return hdf5(folder / "scan.cxi", items | DETECTOR), {}


def nxcxi(folder):
    energy, translation = "entry_1/instrument_1/beam_1/energy", "sample_1/geometry_1/translation"
    items = {
        "entry_1/definition": "NXcxi_ptycho",
        f"{D}/data": FRAMES.swapaxes(1, 2).reshape(3, 4, 26, 20),
        translation: XYZ * 1e6,
        f"{SOURCE}/energy": 3.0,
        energy: JOULES / e / 1e3,
        f"{D}/distance": DISTANCE * 1e3,
    }
    units = {
        translation: "um",
        energy: "keV",
        f"{D}/distance": np.bytes_("mm"),
        f"{SOURCE}/energy": "GeV",
    }
    return hdf5(
        folder / "scan.nxs", DETECTOR | items, {k: {"units": u} for k, u in units.items()}
    ), {}


def ptyd(folder, linked=False):
    items = {"meta/psize": [PITCH] * 2, "meta/energy": JOULES / e / 1e3, "meta/distance": DISTANCE}
    items |= {
        "meta/center": [10.0, 13.0],
        "info/orientation": 5,
        "info/weight2d": ~BAD if linked else [0],
    }
    for k in range(N):  # more than ten chunks, which sort wrongly as text
        weights = np.zeros(0) if linked else 0.5 * ~BAD[None]
        chunk = {
            "data": FRAMES[k : k + 1],
            "positions": METRES[k : k + 1],
            "indices": [k],
            "weights": weights,
        }
        if linked:
            items[f"chunks/{k}"] = h5py.ExternalLink(
                hdf5(folder / f"scan.ptyd.part{k:03}", chunk).name, "/"
            )
        else:
            items |= {f"chunks/{k}/{name}": value for name, value in chunk.items()}
    return hdf5(
        folder / "scan.ptyd", items, {} if linked else {"info/weight2d": {"type": "None"}}
    ), {}


def linked_ptyd(folder):
    return ptyd(folder, linked=True)


def ptylab(folder):
    items = {"ptychogram": FRAMES[:, :, ::-1].swapaxes(1, 2), "orientation": 5, "encoder": METRES.T}
    return hdf5(
        folder / "scan.hdf5", items | {"wavelength": [WAVELENGTH], "dxd": [PITCH], "zo": DISTANCE}
    ), {}


def fold_slice(folder):
    hdf5(folder / "data_roi0_para.hdf5", {"ppX": X[None], "ppY": Y[None]})
    return hdf5(folder / "data_roi0_dp.hdf5", {"dp": FRAMES}), GEOMETRY


def _product(path, order):
    items = {
        "probe_position_x_m": X[order],
        "probe_position_y_m": Y[order],
        "probe_position_indexes": order,
    }
    root = {"probe_energy_eV": JOULES / e, "detector_object_distance_m": DISTANCE}
    sizes = {"pixel_height_m": PIXEL[0], "pixel_width_m": PIXEL[1]}
    if path.suffix == ".npz":
        np.savez(
            path,
            probe=SCAN.probe[None],
            **items,
            **root,
            **{f"object_{k}": v for k, v in sizes.items()},
        )
    else:
        hdf5(
            path,
            items | {"probe": SCAN.probe[None, None], "object": TRUTH[None]},
            {"/": root, "object": sizes},
        )


def ptychi(folder):
    _product(folder / "scan_para.hdf5", np.arange(N))
    return hdf5(folder / "scan_dp.hdf5", {"dp": FRAMES}), {}


def ptychodus(folder):
    _product(folder / "product.h5", np.arange(N)[::-1])
    patterns = {"data": np.concatenate([FRAMES[:1] * 2, FRAMES]), "compression": "lzf"}
    items = {"patterns": patterns, "indexes": [99, *range(N)], "bad_pixels": BAD}
    return hdf5(folder / "diffraction.h5", items), {}


def ptychodus_npz(folder):
    _product(folder / "other.npz", np.arange(N))
    np.savez(folder / "frames.npz", patterns=FRAMES, indexes=np.arange(N), bad_pixels=BAD)
    return folder / "frames.npz", {"parameters": folder / "other.npz"}


def npz(folder):
    arrays = {
        "data": SCAN.frames[None],
        "scan": POSITIONS[None],
        "probe": SCAN.probe[None, None, None, None],
    }
    np.savez_compressed(folder / "scan.npz", **arrays)
    return folder / "scan.npz", {}


def table(folder):
    np.savetxt(
        folder / "positions.csv",
        1e6 * np.c_[X, Y],
        delimiter=",",
        header="x (um),y (um)",
        comments="",
    )
    return {"positions": folder / "positions.csv", **GEOMETRY}


def npy(folder):
    np.save(folder / "frames.npy", FRAMES.astype(">u4"))
    return folder / "frames.npy", table(folder)


def mat(folder):
    scipy.io.savemat(
        folder / "scan.mat",
        {"dp": FRAMES.transpose(1, 2, 0), "positions": POSITIONS, "probe": SCAN.probe},
    )
    return folder / "scan.mat", {}


def mat_from_python(folder):
    scipy.io.savemat(
        folder / "scan.mat", {"data": FRAMES, "positions": POSITIONS}, do_compression=True
    )
    return folder / "scan.mat", {}


def mat73(folder):
    probe = np.rec.fromarrays([SCAN.probe.real.T, SCAN.probe.imag.T], names="real,imag")
    items = {"dp": FRAMES.swapaxes(1, 2), "positions": POSITIONS.T, "probe": probe}
    with hdf5(folder / "scan.mat", items, userblock_size=512).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return folder / "scan.mat", {}


def tiff(folder):
    tifffile.imwrite(folder / "stack.tif", FRAMES, compression="zlib")
    return folder / "stack.tif", table(folder)


def tiff_folder(folder):
    for k, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"frame_{k}.tiff", frame)
    return folder, table(folder)


def any_hdf5(folder):
    items = {"a/images": FRAMES, "motors/sx": X * 1e3, "motors/sy": Y * 1e3, "a/flags": BAD * 8}
    names = {"frames": "/a/images", "x": "motors/sx", "y": "motors/sy", "bad_pixels": "a/flags"}
    units = {name: {"units": "mm"} for name in ("motors/sx", "motors/sy")}
    return hdf5(folder / "scan.h5", items, units), {"datasets": names, **GEOMETRY}


def virtual(folder):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    layout[:] = h5py.VirtualSource(hdf5(folder / "raw.h5", {"d": FRAMES}).name, "d", FRAMES.shape)
    with h5py.File(hdf5(folder / "scan.h5", {"positions": POSITIONS}), "a") as file:
        file.create_virtual_dataset("data", layout)
    return folder / "scan.h5", {}


MASKED = [
    cdtools,
    cxi_with_turned_detector,
    pynx,
    ptyd,
    linked_ptyd,
    ptychodus,
    ptychodus_npz,
    any_hdf5,
]
WITH_PROBE = [sharp, ptychi, ptychodus, ptychodus_npz, npz, mat, mat73]
OTHERS = [nxcxi, ptylab, fold_slice, npy, mat_from_python, tiff, tiff_folder, virtual]
ALL = list(dict.fromkeys(MASKED + WITH_PROBE + OTHERS))
