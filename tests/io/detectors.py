"""One raster, as detectors and electron programs store it. Each gives a path and its options."""

import h5py
import numpy as np
import pytest

from tests.io.writers import hdf5

STEP = 1e-10  # four pixels
_RADIUS = np.hypot(*(np.indices((16, 16)) - 8))
FRAMES = np.random.default_rng(0).poisson(400 * np.exp(-_RADIUS), (3, 4, 16, 16)).astype(np.uint16)
POSITIONS = 4.0 * np.indices((3, 4)).reshape(2, -1).T
PER_ANGSTROM = 0.25  # from one detector pixel to the next


def _master(folder, frames, about):
    items = {f"entry/instrument/detector/{name}": value for name, value in about.items()}
    items |= {
        f"entry/instrument/detector/detectorSpecific/{n}": v
        for n, v in (("nimages", len(frames)), ("ntrigger", 1))
    }
    for k, part in enumerate(np.array_split(frames, 3), start=1):
        hdf5(folder / f"x_data_{k:06}.h5", {"entry/data/data": part})
        items[f"entry/data/data_{k:06}"] = h5py.ExternalLink(
            f"x_data_{k:06}.h5", "/entry/data/data"
        )
    return hdf5(folder / "x_master.h5", items)


def eiger(folder, frames=FRAMES):
    about = {"detector_distance": 1.0, "detectorSpecific/photon_energy": 12398.42}
    about |= {"x_pixel_size": 6.25e-5, "y_pixel_size": 6.25e-5}
    path = _master(folder, frames.reshape(-1, *frames.shape[2:]), about)
    return path, {"scan_step": 4e-7 * 16 / frames.shape[-1], "scan_shape": frames.shape[:2]}


def arina(folder):
    with h5py.File(folder / "x.h5", "w") as file:
        file.create_group("STEM Metadata").attrs.update(NumPixelsY=3, NumPixelsX=4)
    about = {
        "description": "Dectris ARINA Si",
        "detector_distance": 0,
        "detectorSpecific/photon_energy": 2e5,
    }
    return _master(folder, FRAMES.reshape(12, 16, 16), about), {
        "scan_step": STEP,
        "pixel_size": STEP / 4,
    }


def merlin(folder):
    for k, part in enumerate(np.split(FRAMES.reshape(12, 16, 16), 2), start=1):
        heads = (
            f"MQ1,{n:06},00384,01,0016,0016,U16,   1x1,01,".encode().ljust(384, b"\0")
            for n in range(6)
        )
        records = (
            head + frame.astype(">u2").tobytes() for head, frame in zip(heads, part, strict=True)
        )
        (folder / f"a{k}.mib").write_bytes(b"".join(records))
    lines = "HDR,", "Frames in Acquisition (Number):\t12", "Frames per Trigger (Number):\t4", "End"
    (folder / "a.hdr").write_text("\r\n".join(lines))
    return folder / "a1.mib", {"scan_step": STEP, "pixel_size": STEP / 4}


def empad_frames():
    return np.pad(FRAMES.reshape(12, 16, 16), [(0, 0), (56, 58), (56, 56)]).astype("<f4")


def empad(folder):
    empad_frames().tofile(folder / "a.raw")
    scans = "".join(
        f'<scan_parameters mode="{mode}"><scan_resolution_x>{x}</scan_resolution_x>'
        f"<scan_resolution_y>{y}</scan_resolution_y><scan_size>1</scan_size></scan_parameters>"
        for mode, y, x in (("search", 64, 64), ("acquire", 3, 4))
    )
    view = f"<x>{8 * STEP}</x><scale_factor>2</scale_factor>"
    view = f"<full_scan_field_of_view>{view}</full_scan_field_of_view>"
    optics = f"<iom_measurements><high_voltage>300000</high_voltage>{view}</iom_measurements>"
    (folder / "a.xml").write_text(f'<root><raw_file filename="a.raw"/>{scans}{optics}</root>')
    return folder / "a.xml", {"pixel_size": STEP / 4}


def emd(folder):
    with h5py.File(path := folder / "a.h5", "w") as file:
        file.attrs["emd_group_type"] = "file"
        cube = file.create_group("mine_root/mine")
        cube["data"] = FRAMES
        for k, (step, unit) in enumerate([(1, "A")] * 2 + [(PER_ANGSTROM, "A^-1")] * 2):
            cube.create_dataset(f"dim{k}", data=[0, step]).attrs["units"] = unit
    return path, {}


def _hyperspy(root, add_array):
    root.attrs["file_format"] = "HyperSpy"
    signal = root.create_group("Experiments").create_group("title")
    add_array(signal)("data", data=FRAMES)
    for k, (scale, unit) in enumerate([(0.1, "nm")] * 2 + [(10 * PER_ANGSTROM, "1/nm")] * 2):
        signal.create_group(f"axis-{k}").attrs.update({"scale": scale, "units": unit})


def hspy(folder):
    with h5py.File(folder / "a.hspy", "w") as file:
        _hyperspy(file, lambda group: group.create_dataset)
    return folder / "a.hspy", {}


def zspy(folder):
    zarr = pytest.importorskip("zarr")
    with (
        zarr.storage.ZipStore(folder / "a.zspy", mode="w") as store,
        pytest.warns(UserWarning, match="Duplicate"),
    ):
        _hyperspy(zarr.open_group(store, mode="w", zarr_format=2), lambda group: group.create_array)
    return folder / "a.zspy", {}


def abtem(folder):
    root = pytest.importorskip("zarr").open_group(folder / "a.zarr", mode="w")
    root.create_array("array0", data=FRAMES)
    axes = [{"sampling": 1.0, "units": "Å"}] * 2 + [
        {"sampling": PER_ANGSTROM, "units": "1/Å", "fftshift": True}
    ] * 2
    root.attrs["metadata0"] = {"energy": 8e4, "axes": {f"axis_{k}": x for k, x in enumerate(axes)}}
    return folder / "a.zarr", {}


WRITERS = [eiger, arina, merlin, empad, emd, hspy, zspy, abtem]
