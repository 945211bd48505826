"""Which frames belong to the scan, and what happens when frames or positions were lost."""

import sys

import h5py
import numpy as np
import pytest
import tifffile

from magpie_est import DataWarning, load_scan
from tests.io import detectors
from tests.io.detectors import FRAMES, POSITIONS, RASTER, STEP
from tests.io.writers import hdf5

pytestmark = pytest.mark.filterwarnings("ignore:This format does not say")
FLAT = FRAMES.reshape(12, 16, 16)
WITH_FLYBACK = np.pad(FRAMES, [(0, 0), (0, 2), (0, 0), (0, 0)], constant_values=7)


def check(scan, rows=slice(None)):
    np.testing.assert_array_equal(scan.frames[:], FLAT[rows])
    np.testing.assert_allclose(scan.positions, POSITIONS[rows], atol=1e-5)


def saved(folder, frames):
    np.save(path := folder / "a.npy", frames)
    return path


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("stop", [None, -2])  # the last row may have no flyback
@pytest.mark.parametrize("places", [RASTER, {"positions": POSITIONS, "scan_shape": (3, 4)}])
def test_frames_are_chosen_and_then_flybacks_dropped(tmp_path, lazy, stop, places):
    path = saved(tmp_path, np.r_[FLAT[:3], WITH_FLYBACK.reshape(-1, 16, 16)])
    check(scan := load_scan(path, frames=slice(3, stop), flyback=2, lazy=lazy, **places))
    assert scan.frame_numbers.tolist() == [3, 4, 5, 6, 9, 10, 11, 12, 15, 16, 17, 18]


@pytest.mark.parametrize("shape", [None, (3, 4), (3, 6)])
def test_a_stored_raster_may_count_its_flyback(tmp_path, shape):
    check(load_scan(saved(tmp_path, WITH_FLYBACK), flyback=2, **RASTER | {"scan_shape": shape}))


def test_positions_of_every_frame_are_chosen_with_them(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"data": FLAT, "positions": POSITIONS})
    check(load_scan(path, frames=slice(2, 9)), slice(2, 9))
    check(load_scan(path, frames=slice(2, 9), positions=POSITIONS[2:9]), slice(2, 9))
    check(load_scan(saved(tmp_path, FRAMES), frames=slice(-5), **RASTER), slice(-5))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frames": 3}, "must be a slice"),
        ({"frames": slice(0, 9, 2)}, "must be a slice"),
        ({"frames": slice(40, 50)}, "none of its 18 frames"),
        ({"flyback": -1}, "0 or more"),
        ({"flyback": 2}, "Pass scan_shape"),
        ({"flyback": 1, "scan_shape": (3, 4)}, "15 frames left, but there are 12 positions"),
        ({}, "18 frames, but there are 12 positions. Pass frames="),
        ({"scan_number": 3}, "SPEC"),
    ],
)
def test_a_choice_that_does_not_add_up_is_refused(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        load_scan(saved(tmp_path, WITH_FLYBACK.reshape(-1, 16, 16)), positions=POSITIONS, **options)


def test_as_many_positions_as_a_frame_is_wide_do_not_turn_the_stack(tmp_path):
    with pytest.raises(ValueError, match="12 frames, but there are 16 positions"):
        load_scan(saved(tmp_path, FLAT), positions=4.0 * np.indices((4, 4)).reshape(2, -1).T)


KEPT = np.delete(np.arange(12), 5)


def test_a_lost_file_is_known_by_the_others_numbers(tmp_path):
    for k in KEPT:
        tifffile.imwrite(tmp_path / f"a_{k + 1}.tif", FLAT[k])
    with pytest.warns(DataWarning, match="11 frames and 12 positions"):
        check(load_scan(tmp_path, **RASTER), KEPT)


def test_a_lost_merlin_frame_is_known_by_the_others_headers(tmp_path):
    heads = (f"MQ1,{k + 1:06},00384,01,0016,0016,U16,   1x1,01,".encode().ljust(384) for k in KEPT)
    records = (head + x.astype(">u2").tobytes() for head, x in zip(heads, FLAT[KEPT], strict=True))
    (path := tmp_path / "a.mib").write_bytes(b"".join(records))
    with pytest.warns(DataWarning, match="11 frames and 12 positions"):
        check(load_scan(path, **RASTER), KEPT)


def test_a_lost_row_of_a_table_is_known_by_the_others_numbers(tmp_path):
    rows = [f"{k + 1},{POSITIONS[k, 0]},{POSITIONS[k, 1]}" for k in KEPT]
    (table := tmp_path / "a.csv").write_text("\n".join(["frame,y,x", *rows]))
    with pytest.warns(DataWarning, match="12 frames and 11 positions"):
        check(load_scan(saved(tmp_path, FLAT), positions=table), KEPT)


def ptychodus_cxi(folder, frames, rows):
    y, x = STEP / 4 * POSITIONS[rows].T
    product = {"entry_1/sample_1/geometry_1/translation": np.c_[x, y, 0 * x]}
    product["entry_1/ptychodus/probe_position_indexes"] = rows + 1
    path = hdf5(folder / "a.cxi", {"entry_1/instrument_1/detector_1/data": frames})
    return load_scan(path, parameters=hdf5(folder / "b.cxi", product), pixel_size=STEP / 4)


@pytest.mark.filterwarnings("ignore:Ptychodus's CXI")
def test_frames_without_indexes_are_not_paired_in_silence(tmp_path):
    with pytest.warns(DataWarning, match="11 frames for 12 positions"):
        ptychodus_cxi(tmp_path, FLAT[KEPT], np.arange(12))
    check(ptychodus_cxi(tmp_path, FLAT[KEPT], KEPT), KEPT)
    with pytest.warns(DataWarning, match="Interpolated the positions of 1"):
        check(ptychodus_cxi(tmp_path, FLAT, KEPT))


def spec(folder, *scans):
    lines = ["#F a.dat", "#O0 Fine X  Fine Y  eta  chi", "#o0 fx fy eta chi"]
    for command, header, columns in scans:
        rows = (" ".join(map(str, row)) for row in np.column_stack(columns))
        lines += ["", f"#S {command}", f"#L {header}", *rows]
    (path := folder / "a.dat").write_text("\n".join(lines))
    return {"path": saved(folder, FLAT), "positions": path}


Y, X = POSITIONS.T
COUNTS = 7 * Y + 1, 3 * X


@pytest.mark.filterwarnings("ignore:Took the motors")
@pytest.mark.parametrize(
    "scan",
    [
        ("1 mesh eta 0 12 3 chi 0 8 2 1", "eta  chi  pilX  pilY", (X, Y, *COUNTS)),
        ("1 dmesh fy 0 8 2 fx 0 12 3 1", "Fine Y  Fine X  pilX  pilY", (Y, X, *COUNTS)),
        ("1 spiral fx fy 4 0.1", "pilX  pilY  Fine Y  Fine X", (*COUNTS, Y, X)),
        ("1 my_macro 0.1", "Epoch  sam_x  sam_y", (COUNTS[0], X, Y)),
    ],
)
def test_a_spec_scans_command_names_its_motors(tmp_path, scan):
    alignment = ("2 ascan eta 0 1 11 1", "eta  pilX  pilY", (X, *COUNTS))
    check(load_scan(**spec(tmp_path, scan, alignment)))


def test_a_spec_scan_is_chosen_by_its_number(tmp_path):
    scans = [
        (f"{n} mesh fx 0 1 3 fy 0 1 2 1", "Fine X  Fine Y", (k * X, Y))
        for k, n in enumerate((4, 7, 9, 9))
    ]
    files = spec(tmp_path, *scans)
    check(load_scan(**files, scan_number=7))
    assert np.ptp(load_scan(**files, scan_number="9.2").positions[:, 1]) == 36
    for number, cause in ((None, r"4 \(12 points\), 7"), (9, r"9\.2 \(12"), (5, "no scan 5")):
        with pytest.raises(ValueError, match=cause):
            load_scan(**files, scan_number=number)


def test_measured_positions_are_preferred_to_targets(tmp_path):
    rows = (f"{x + 1} {x} 0.1 {y - 1} {y} 0.1" for y, x in POSITIONS)
    header = "Target_x Average_x Stdev_x Target_y Average_y Stdev_y"
    (table := tmp_path / "a.dat").write_text("\n".join([header, *rows]))
    with pytest.warns(DataWarning, match="Took Average_y and Average_x"):
        check(load_scan(saved(tmp_path, FLAT), positions=table))


def test_direct_electrons_table_of_coordinates(tmp_path):
    unknown = {f"Specimen Pixel Size {axis} (nanometers)": -1 for axis in "XY"}
    path, _ = detectors.direct_electron(tmp_path, **unknown, **{"Scan - Type": "XY File"})
    order = np.random.default_rng(0).permutation(12)
    np.savetxt(tmp_path / "day_07_scan_coordinates.csv", np.c_[X, Y][order] / 4, "%d", ",")
    with pytest.raises(ValueError, match="scan_step"):
        load_scan(path)
    np.testing.assert_allclose(
        load_scan(path, scan_step=STEP).positions, POSITIONS[order], atol=1e-5
    )


def test_named_frames_keep_their_axes(tmp_path):
    name = "/4DSTEM_simulation/data/datacubes/CBED_array_depth0000/datacube"
    scan = load_scan(detectors.prismatic(tmp_path)[0], datasets={"frames": name})
    np.testing.assert_array_equal(scan.frames, FRAMES[::-1].reshape(FLAT.shape))
    assert scan.geometry.pixel_size == pytest.approx((STEP / 4,) * 2, abs=0)
    check(load_scan(detectors.hspy(tmp_path)[0], datasets={"frames": "Experiments/title/data"}))


@pytest.mark.parametrize("size", [512, 4096, 2**20])
def test_hdf5_behind_a_user_block(tmp_path, size):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=size) as file:
        file["data"], file["positions"] = FLAT, POSITIONS
    check(load_scan(path))


def test_a_virtual_data_set_over_numbered_files(tmp_path):
    h5s, rest = h5py.h5s, (16, 16)
    for k in range(3):
        hdf5(tmp_path / f"part%_{k}.h5", {"data": FLAT[4 * k : 4 * k + 4]})
    space = h5s.create_simple((0, *rest), (h5s.UNLIMITED, *rest))
    space.select_hyperslab((0, 0, 0), (h5s.UNLIMITED, 1, 1), (4, 1, 1), (4, *rest))
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_virtual(space, b"part%%_%b.h5", b"data", h5s.create_simple((4, *rest)))
    with h5py.File(path := tmp_path / "a.h5", "w", libver="latest") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, plan).close()
        file["positions"] = POSITIONS
    check(load_scan(path))
    (tmp_path / "part%_1.h5").unlink()
    with pytest.raises(ValueError, match="4 frames, but there are 12"):
        load_scan(path)


def test_a_data_file_names_its_master(tmp_path):
    detectors.eiger(tmp_path)
    with pytest.raises(ValueError, match=r"x_master\.h5, beside it"):
        load_scan(tmp_path / "x_data_000001.h5")


@pytest.mark.parametrize(
    ("suffix", "name"), [(".blo", "LiberTEM"), (".eer", "EER"), (".pkl", "pickle")]
)
def test_a_format_that_is_known_and_not_read_is_named(tmp_path, suffix, name):
    (path := tmp_path / f"a{suffix}").write_bytes(bytes(600))
    with pytest.raises(ValueError, match=name):
        load_scan(path)


@pytest.mark.parametrize(
    "name", ["direct_electron", "dm3", "dm4", "cbf", "edf", "edf_of_many_frames"]
)
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    path, options = getattr(detectors, name)(tmp_path)
    victim = path if path.is_file() else path / "scan_7.cbf"
    whole = victim.read_bytes()
    end = whole.find(b"\x0c\x1a\x04\xd5") + 200 if name == "cbf" else len(whole)
    victim.write_bytes(whole[: int(end * share) if share < 0.5 else end - 100])
    with pytest.raises(ValueError, match=r"truncated|damaged"):
        load_scan(path, **options)


def test_a_folder_of_several_series_is_not_taken_for_one(tmp_path):
    detectors.edf(tmp_path)
    with pytest.raises(ValueError, match=r"2 series.*dark\.edf, scan_0000\.edf"):
        load_scan(tmp_path, **RASTER)


def test_without_fabio_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fabio", None)
    (tmp_path / "scan_0.edf").write_bytes(b"{\nHeaderID = EH:000001:000000:000000 ;\n}\n")
    with pytest.raises(ImportError, match=r"EDF files need FabIO.*magpie_est\[fabio\]"):
        load_scan(tmp_path / "scan_0.edf")
