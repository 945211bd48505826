"""One raster, as detectors and electron programs store it. Each gives a path and its options."""

import struct

import h5py
import mrcfile
import numpy as np
import pytest

from magpie_est.probes import electron_wavelength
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
        f"<scan_resolution_y>{y}</scan_resolution_y><scan_size>0.6</scan_size></scan_parameters>"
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


def old_empad(folder):
    empad_frames().tofile(folder / "a.raw")
    stale = "<scan_resolution_x>128</scan_resolution_x><scan_resolution_y>128</scan_resolution_y>"
    optics = {
        "source.get_voltage": 3e5,
        "optics.get_cameralength": 0.7225,
        "optics.get_magnicication": None,
        "optics.get_full_scan_field_of_view": [4 * STEP] * 2,
        "calibrated_diffraction_angle": electron_wavelength(3e5) / (128 * STEP / 4),
    }
    (folder / "a.xml").write_text(
        '<root><pix_x>4</pix_x><pix_y>3</pix_y><raw_file filename="a.raw"/>'
        f'<scan_parameters mode="acquire">{stale}</scan_parameters><iom_measurements>'
        f"{''.join(f'<{k}>{v}</{k}>' for k, v in optics.items())}</iom_measurements></root>"
    )
    return folder / "a.xml", {}


def prismatic(folder):
    with h5py.File(path := folder / "a.emd", "w") as file:
        root = file.create_group("4DSTEM_simulation")
        run = root.create_group("metadata/metadata_0/original/simulation_parameters")
        run.attrs.update(E=100.0, rx=1.0)
        for depth, frames in enumerate([FRAMES[::-1], FRAMES]):
            cube = root.create_group(f"data/datacubes/CBED_array_depth{depth:04}")
            cube["datacube"] = frames
            for k, (step, unit) in enumerate([(1, "[n_m]")] * 2 + [(PER_ANGSTROM, "[n_m^-1]")] * 2):
                cube.create_dataset(f"dim{k + 1}", data=[0.0, step]).attrs["units"] = unit
    return path, {}


def direct_electron(folder, **changes):
    mrcfile.write(folder / "day_07_0_movie.mrc", FRAMES.reshape(12, 16, 16))
    info = {"Scan - Type": "Raster", "Scan - Size Y": 3, "Scan - Size X": 4}
    for axis in "XY":
        info[f"Specimen Pixel Size {axis} (nanometers)"] = 1e9 * STEP
        info[f"Diffraction Pixel Size {axis}"] = 10 * PER_ANGSTROM
    lines = (f"{name:60} = {value}\r\n" for name, value in (info | changes).items())
    (folder / "day_07_info.txt").write_text("".join(lines))
    return folder / "day_07_0_movie.mrc", {}


def digital_micrograph(path, data, scales, version):
    """The least that the program's tree of tags holds, with a thumbnail before the scan."""
    count = {3: ">I", 4: ">Q"}[version]

    def tag(name, value):
        if isinstance(value, dict | list):
            kind, body = 20, group(value)
        else:
            is_text = isinstance(value, str)
            x = np.frombuffer(value.encode("utf-16-le"), "<u2") if is_text else np.asarray(value)
            code = {"uint16": 4, "float64": 7, "int64": 11}[x.dtype.name]
            info = [20, code, x.size] if x.ndim else [code]
            kind, body = 21, b"%%%%" + b"".join(struct.pack(count, n) for n in [len(info), *info])
            body += x.tobytes()
        size = struct.pack(">Q", len(body)) * (version == 4)
        return struct.pack(">BH", kind, len(name)) + name.encode() + size + body

    def group(tags):
        pairs = tags.items() if isinstance(tags, dict) else [("", x) for x in tags]
        return b"\0\0" + struct.pack(count, len(tags)) + b"".join(tag(*pair) for pair in pairs)

    axes = [{"Scale": scale, "Units": unit} for scale, unit in scales[::-1]]
    images = [
        {
            "Data": x,
            "DataType": 10,
            "Dimensions": list(x.shape[::-1]),
            "Calibrations": {"Dimension": axes},
        }
        for x in (FRAMES[0, 0], data)
    ]
    tree = group({"ImageList": [{"ImageData": image} for image in images]})
    path.write_bytes(
        struct.pack(">I", version) + struct.pack(count, len(tree)) + b"\0\0\0\1" + tree
    )
    return path, {}


SCALES = [(1e6 * STEP, "\N{MICRO SIGN}m")] * 2 + [(10 * PER_ANGSTROM, "1/nm")] * 2


def dm3(folder):
    return digital_micrograph(folder / "a.dm3", FRAMES, SCALES, 3)


def dm4(folder):
    return digital_micrograph(folder / "a.dm4", FRAMES, SCALES, 4)


def dm4_with_frames_last(folder):
    return digital_micrograph(folder / "a.dm4", FRAMES.transpose(2, 3, 0, 1), SCALES[::-1], 4)


RASTER = {"scan_step": STEP, "pixel_size": STEP / 4, "scan_shape": (3, 4)}


def cbf(folder):
    image = pytest.importorskip("fabio.cbfimage").CbfImage
    about = (
        "# Pixel_size 172e-6 m x 172e-6 m\r\n# Wavelength 1.0 A\r\n# Detector_distance 6.88e-4 m"
    )
    header = {"_array_data.header_convention": "GENERIC", "_array_data.header_contents": about}
    for k, frame in enumerate(FRAMES.reshape(12, 16, 16)):
        image(frame.astype(np.int32), dict(header)).write(str(folder / f"scan_{k}.cbf"))
    return folder, {"scan_step": STEP, "scan_shape": (3, 4)}


def edf(folder):
    image = pytest.importorskip("fabio.edfimage").EdfImage
    image(FRAMES[0, 0]).write(str(folder / "dark.edf"))
    for k, frame in enumerate(FRAMES.reshape(12, 16, 16)):
        image(frame).write(str(folder / f"scan_{k:04}.edf"))
    return folder / "scan_0000.edf", RASTER


def edf_of_many_frames(folder):
    first, *rest = FRAMES.reshape(12, 16, 16)
    file = pytest.importorskip("fabio.edfimage").EdfImage(first)
    for frame in rest:
        file.append_frame(data=frame)
    for name in ("scan_1.edf", "scan_2.edf"):
        file.write(str(folder / name))
    return folder / "scan_2.edf", RASTER


def stempy(folder):
    """With two exposures at each position."""
    hits = [np.repeat(np.arange(256), frame) for frame in FRAMES.reshape(12, 256)]
    with h5py.File(path := folder / "a.h5", "w") as file:
        file.attrs["version"] = 3
        lists = file.create_dataset("electron_events/frames", 24, h5py.vlen_dtype(np.uint32))
        for k in range(24):
            lists[k] = hits[k // 2][k % 2 :: 2]
        lists.attrs.update(Nx=16, Ny=16)
        file.create_dataset("electron_events/scan_positions", data=range(12)).attrs.update(
            Nx=4, Ny=3
        )
    return path, {"scan_step": STEP, "pixel_size": STEP / 4}


WRITERS = [eiger, arina, merlin, empad, old_empad, emd, prismatic, hspy, zspy, abtem, stempy]
WRITERS += [direct_electron, dm3, dm4, dm4_with_frames_last, cbf, edf, edf_of_many_frames]
