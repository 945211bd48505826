"""Files laid out as detectors and other programs really write them."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io

from magpie_est import DataWarning, load_scan
from magpie_est.probes import electron_wavelength
from tests.io import detectors
from tests.io.detectors import FRAMES, POSITIONS, STEP
from tests.io.writers import hdf5

pytestmark = pytest.mark.filterwarnings("ignore:This format does not say")
FLAT = FRAMES.reshape(12, 16, 16)
RASTER = {"scan_step": STEP, "pixel_size": STEP / 4}


def check(scan, frames=FLAT, positions=POSITIONS):
    np.testing.assert_array_equal(scan.frames[:], frames)
    np.testing.assert_allclose(scan.positions, positions, atol=1e-5)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("write", detectors.WRITERS, ids=lambda write: write.__name__)
def test_a_detectors_files_load_with_their_calibration(tmp_path, write, lazy):
    path, options = write(tmp_path)
    scan = load_scan(path, lazy=lazy, **options)
    frames = np.asarray(scan.frames[:])
    middle = slice(frames.shape[1] // 2 - 8, frames.shape[1] // 2 + 8)
    np.testing.assert_array_equal(frames[:, middle, middle], FLAT)
    np.testing.assert_allclose(scan.positions, POSITIONS, atol=1e-4)
    assert isinstance(scan.frames, np.ndarray) != lazy


def test_an_arinas_energy_is_its_electrons(tmp_path):
    path, options = detectors.arina(tmp_path)
    assert load_scan(path, **options).geometry.wavelength == electron_wavelength(2e5)


def test_a_missing_data_file_is_named(tmp_path):
    path, options = detectors.eiger(tmp_path)
    (tmp_path / "x_data_000002.h5").unlink()
    with pytest.raises(ValueError, match=r"x_data_000002\.h5, which is missing"):
        load_scan(path, **options)


def ptychodus(folder, indexes=None, places=POSITIONS, **attributes):
    with h5py.File(
        hdf5(folder / "diffraction.h5", {"patterns": FLAT, "indexes": np.arange(12)}), "a"
    ) as file:
        file["patterns"].attrs.update(
            detector_pixel_height_m=1.001e-4, detector_pixel_width_m=1.001e-4
        )
    y, x = places.T * 1e-7
    items = {"probe_position_y_m": y, "probe_position_x_m": x, "object": np.ones((1, 2, 2))}
    items["probe_position_indexes"] = np.arange(12) if indexes is None else indexes
    with h5py.File(hdf5(folder / "product.h5", items), "a") as file:
        file.attrs.update(photon_energy_eV=1e4, detector_object_distance_m=1.0, **attributes)
        file["object"].attrs.update(pixel_height_m=1e-7, pixel_width_m=1e-7)
    return folder / "diffraction.h5"


def test_ptychodus_keeps_its_near_field_and_the_user_can_overrule_it(tmp_path):
    path = ptychodus(tmp_path, far_field=False, focus_object_distance_m=-1e-3)
    check(scan := load_scan(path))
    geometry = scan.geometry
    assert geometry.near_field and geometry.focus_distance == 1e-3
    assert (
        geometry.wavelength == pytest.approx(1.239842e-10)
        and geometry.detector_pixel[0] == 1.001e-4
    )
    assert not load_scan(path, near_field=False).geometry.near_field


def test_ptychodus_averages_repeated_indexes_and_interpolates_missing_ones(tmp_path):
    indexes = np.delete(np.arange(12), 1).repeat(2)
    places = POSITIONS[indexes] + np.tile([[0.3], [-0.3]], (11, 2))
    with pytest.warns(DataWarning, match="Interpolated the positions of 1"):
        check(load_scan(ptychodus(tmp_path, indexes, places)))


def test_a_ptychodus_training_file(tmp_path):
    items = {
        "patterns": FLAT,
        "photon_energy_eV": 1e4,
        "object_pixel_height_m": 2e-8,
        "object_pixel_width_m": 2e-8,
    }
    items |= {"probe_position_y_px": POSITIONS[:, 0], "probe_position_x_px": POSITIONS[:, 1]}
    check(scan := load_scan(hdf5(tmp_path / "train.h5", items)))
    assert scan.geometry.pixel_size == (2e-8, 2e-8)


def test_a_cxi_files_near_field_flag_and_monitor(tmp_path):
    detector = "entry_1/instrument_1/detector_1"
    items = {
        f"{detector}/data": FLAT,
        f"{detector}/distance": 2.0,
        "entry_1/data_1/monitor": np.arange(1, 13),
    }
    items |= {f"{detector}/{axis}_pixel_size": 1e-4 for axis in "xy"}
    items["entry_1/data_1/translation"] = np.pad(POSITIONS[:, ::-1] * 1.25e-7, [(0, 0), (0, 1)])
    items["entry_1/instrument_1/source_1/wavelength"] = 1e-10
    items["entry_1/data_1/process_1/configuration/near_field"] = True
    with pytest.raises(ValueError, match=r"near_field flag.*near_field=False"):
        load_scan(path := hdf5(tmp_path / "a.cxi", items))
    check(scan := load_scan(path, near_field=False))
    assert scan[2:4].flux.tolist() == [3, 4]


def test_nexus_without_suffixes_and_lengths_with_units(tmp_path):
    with h5py.File(path := tmp_path / "scan.nxs", "w") as file:
        detector = file.create_group("entry_1/instrument/detector")
        detector["data"] = FLAT
        for name, value, unit in (
            ("distance", 800, "mm"),
            ("x_pixel_size", 50, "um"),
            ("y_pixel_size", 50, "um"),
        ):
            detector.create_dataset(name, data=value).attrs["units"] = unit
        file.create_dataset("entry_1/instrument/beam/energy", data=12.39842).attrs["units"] = "keV"
        for k, (name, values) in enumerate(
            zip(("horizontal", "vertical"), POSITIONS.T[::-1], strict=True)
        ):
            motor = file.create_group(f"entry_1/sample/positioner_{k + 1}")
            motor["name"] = name
            motor.create_dataset("raw_value", data=values * 0.1).attrs["units"] = "um"
    check(load_scan(path))
    names = {"frames": "data", "detector_pixel": "x_pixel_size"}
    names = {role: f"entry_1/instrument/detector/{name}" for role, name in names.items()}
    scan = load_scan(path, datasets=names, positions=POSITIONS, position_unit="px")
    assert scan.geometry.detector_pixel == pytest.approx((5e-5, 5e-5))


def test_fold_slices_own_geometry(tmp_path):
    y, x = POSITIONS.T * 2e-8
    hdf5(tmp_path / "a_para.hdf5", {"ppY": y, "ppX": x, "dx": [2e-8], "lambda": [1.24e-10]})
    check(scan := load_scan(hdf5(tmp_path / "a_dp.hdf5", {"dp": FLAT})))
    assert scan.geometry.wavelength == 1.24e-10


def test_a_matlab_raster_is_not_half_transposed(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"dp": FRAMES.transpose(2, 3, 0, 1)})
    with pytest.warns(DataWarning, match="how the scan's axes lie"):
        check(load_scan(tmp_path / "a.mat", **RASTER))
    check(load_scan(tmp_path / "a.mat", positions=POSITIONS.reshape(3, 4, 2)))


def test_frames_stored_last(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"data": np.moveaxis(FLAT, 0, -1), "positions": POSITIONS})
    with pytest.warns(DataWarning, match=r"\(h, w, N\)"):
        check(load_scan(path, lazy=True))


def test_an_empad_scans_shape_is_not_guessed_in_silence(tmp_path):
    detectors.empad_frames()[:9].tofile(tmp_path / "a.raw")
    with pytest.warns(DataWarning, match="guessed to be 3 x 3"):
        load_scan(tmp_path / "a.raw", **RASTER)
    assert load_scan(tmp_path / "a.raw", scan_shape=(1, 9), **RASTER).object_shape == (128, 160)


@pytest.mark.parametrize("chunks", [None, (1, 16, 16), (5, 16, 16), (2, 8, 8)])
@pytest.mark.parametrize("lazy", [False, True])
def test_frames_that_were_never_written_are_left_out(tmp_path, chunks, lazy):
    with h5py.File(hdf5(path := tmp_path / "a.h5", {"positions": POSITIONS}), "a") as file:
        file.create_dataset("data", FLAT.shape, "f4", chunks=chunks)[:7] = FLAT[:7]
    with pytest.warns(DataWarning, match="Only 7 of 12 frames were written"):
        check(load_scan(path, lazy=lazy), FLAT[:7], POSITIONS[:7])


def test_a_virtual_data_set_never_reads_zeros(tmp_path):
    (tmp_path / "sub").mkdir()
    layout = h5py.VirtualLayout(FLAT.shape, FLAT.dtype)
    for name, part, stored in (("a.h5", np.s_[:6], FLAT[:4]), ("sub/b.h5", np.s_[6:], FLAT[6:])):
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("d", (6, 16, 16), FLAT.dtype, chunks=(1, 16, 16))[: len(stored)] = (
                stored
            )
        layout[part] = h5py.VirtualSource(name, "d", (6, 16, 16))
    with h5py.File(hdf5(path := tmp_path / "scan.h5", {"positions": POSITIONS}), "a") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.warns(DataWarning, match="Only 10 of 12"):
        scan = load_scan(path)
    check(scan, FLAT[kept := [0, 1, 2, 3, *range(6, 12)]], POSITIONS[kept])
    assert scan.frame_numbers.tolist() == kept
    (tmp_path / "sub" / "b.h5").rename(tmp_path / "b.h5")
    with pytest.raises(ValueError, match=r"sub/b\.h5, which is missing"):
        load_scan(path)


def test_a_blank_single_precision_frame_does_not_hide_the_beam(tmp_path):
    frames = np.roll(FLAT, (2, -3), (1, 2)).astype(np.float32) * (np.arange(12) > 0)[:, None, None]
    np.savez(tmp_path / "a.npz", data=frames.astype(np.float32), positions=POSITIONS)
    mean = load_scan(tmp_path / "a.npz", center="auto").frames.mean(axis=0)
    assert np.hypot(*np.subtract(np.unravel_index(mean.argmax(), mean.shape), 8)) < 1.5


def test_links_to_links_and_files_that_were_moved_together(tmp_path):
    (old := tmp_path / "old").mkdir()
    hdf5(old / "det.h5", {"entry/data": FLAT})
    links = {
        "a/b": h5py.ExternalLink(str(old / "det.h5"), "/entry/data"),
        "c": h5py.SoftLink("/a/b"),
    }
    hdf5(old / "scan.h5", links | {"positions": POSITIONS})
    path = shutil.move(old, tmp_path / "new") / "scan.h5"
    check(load_scan(path, datasets={"frames": "c"}, lazy=True))
    with pytest.raises(ValueError, match=r"It holds:.*a/b"):
        load_scan(path)


def test_a_file_that_another_process_has_open_for_writing(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"data": FLAT, "positions": POSITIONS})
    script = f"import h5py; file = h5py.File({str(path)!r}, 'a'); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", script], stdin=-1, stdout=-1) as writer:
        writer.stdout.readline()
        check(load_scan(path))
        writer.communicate(b"\n")


def test_a_missing_filter_is_named(tmp_path):
    with h5py.File(path := hdf5(tmp_path / "a.h5", {"positions": POSITIONS}), "a") as file:
        options = {"chunks": FLAT.shape, "compression": 40123, "allow_unknown_filter": True}
        file.create_dataset("data", FLAT.shape, "u2", **options).id.write_direct_chunk(
            (0, 0, 0), b"x"
        )
    with pytest.raises(ValueError, match="filter 40123") as caught:
        load_scan(path)
    assert "damaged" not in str(caught.value)


def test_micrometres_do_not_pass_for_pixels(tmp_path):
    np.savez(path := tmp_path / "a.npz", data=FLAT, positions=POSITIONS * 0.08)
    with pytest.raises(ValueError, match="look like micrometres"):
        load_scan(path)
    check(load_scan(path, position_unit="um", pixel_size=8e-8))


@pytest.mark.parametrize(("name", "value"), [("energy", 8.0), ("voltage", 300), ("distance", 1200)])
def test_a_value_in_the_wrong_unit_is_queried(tmp_path, name, value):
    np.savez(path := tmp_path / "a.npz", data=FLAT, positions=POSITIONS)
    with pytest.warns(DataWarning, match=f"{name} is .* Is it in (keV|kV|millimetres)"):
        load_scan(path, position_unit="px", **{name: value})


def test_a_crop_larger_than_the_frames_pads_with_masked_pixels(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)
    scan = load_scan(tmp_path / "a.npy", crop=24, **RASTER)
    check(scan, np.pad(FLAT, [(0, 0), (4, 4), (4, 4)]), 1.5 * POSITIONS)
    assert np.array_equal(scan.valid, np.pad(np.ones((16, 16), bool), 4))


def test_a_zarr_store_is_never_unpickled(tmp_path):
    zarr = pytest.importorskip("zarr")
    import numcodecs

    zarr.create_array(tmp_path / "a.zarr", data=FRAMES, zarr_format=2, filters=[numcodecs.Pickle()])
    with pytest.raises(ValueError, match="pickled"):
        load_scan(tmp_path / "a.zarr", **RASTER)
