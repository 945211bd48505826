"""Ordinary files with something unusual in them, and damaged ones whose cause must be named."""

import bz2
import gzip
import tracemalloc

import h5py
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magpie_est import DataWarning, load_scan
from magpie_est.io.formats import synchrotron
from magpie_est.io.results import check_destination
from magpie_est.io.table import read_tables
from tests.io import detectors
from tests.io.detectors import FRAMES, POSITIONS, RASTER
from tests.io.test_choice import FLAT, check, saved
from tests.io.test_table import read, read_table
from tests.io.writers import hdf5

pytestmark = pytest.mark.filterwarnings("ignore:This format does not say")
ROWS = [[2, 1], [4, 3], [6, 5]]


@pytest.mark.parametrize(
    "name", ["frame_number", "Frame #", "FrameNo", "Frame No.", "image_id", "Point #", "pos_index"]
)
def test_a_counter_sets_the_order_however_it_is_spelled(tmp_path, name):
    assert_allclose(read(tmp_path, f"{name},x,y\n2,5,6\n1,3,4\n0,1,2\n").positions, ROWS)


@pytest.mark.parametrize(
    "content",
    [
        "frame_number,x,y\n0,1,2\n0,3,4\n0,5,6\n",
        "frame_time,x,y\n3,1,2\n2,3,4\n1,5,6\n",
        "index,frame_number,x,y\n0,9,5,6\n1,7,3,4\n2,6,1,2\n",
        'x,y,note\n1,2,"beam lost,\r\nthen ""back"""\n3,4,\n5,6,ok\n',
        'note,x,y\n"two\nlines",1,2\n,3,4\n,5,6\n',
        'x,y,note\n1,2,ok\n3,4,"\n5,6,"\n',
    ],
)
def test_other_columns_leave_the_positions_alone(tmp_path, content):
    assert_allclose(read(tmp_path, content).positions, ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Frame #,x,y\n3,1,2\n2,1,3\n2,3,4\n0,5,6\n", "line 4 repeats"),
        ('x,y,note\n1,2,"a\nb"\n3,?,\n', "line 4, column 2"),
        ("#S 1 mesh\n#L x  y\n1 2\n3 ?\n", "line 4, column 2"),
        ("1" * 30_000 + "x", "no rows"),
        ("( " * 15_000, "no rows"),
        ("the shutter is open\n" * 2001 + "1 2\n", "first 2000 lines"),
    ],
    ids=range(6),
)
def test_a_refusal_names_the_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_workbook_with_notes_and_a_far_formatted_cell(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Measured on Monday"])
    book.create_sheet().append(["slits", 20, 30])
    sheet = book.create_sheet()
    for row in (["y", "x"], *ROWS):
        sheet.append(row)
    sheet["XFD1048576"].number_format = "0.00"
    book.save(path := tmp_path / "a.xlsx")
    assert_allclose(read_table(path).positions, ROWS)
    second = book.create_sheet()
    for row in (["y", "x"], *ROWS):
        second.append(row)
    del book[sheet.title]
    book.copy_worksheet(second)
    book.save(path)
    with pytest.raises(ValueError, match="2 sheets"):
        read_table(path)


def test_a_spec_file_of_many_scans_takes_little_memory_and_few_words(tmp_path):
    scans = (f"#S {n} mesh\n#L x  y\n1 2\n3 4\n" for n in range(100))
    (path := tmp_path / "a.spec").write_text("\n" * 20_000 + "".join(scans))
    tracemalloc.start()
    try:
        assert len(read_tables(path)) == 100
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match=r"9 \(2 points\) and 90 more, up to 99\."):
        load_scan(saved(tmp_path, FLAT), positions=path)


def electron_lists(path, places, hit=3, count=4, version=1):
    with h5py.File(path, "w") as file:
        file.attrs["version"] = version
        group = file.create_group("electron_events")
        lists = group.create_dataset("frames", (count,), h5py.vlen_dtype(np.int32), chunks=(4,))
        for k in range(4):
            lists[k] = [136, 136, hit]
        lists.attrs.update(Nx=16, Ny=16)
        group.create_dataset("scan_positions", data=places).attrs.update(Nx=2, Ny=2)
    return path


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"places": [0, 1, 2, 4]}, "position 4, beyond"),
        ({"places": [0, 1, 2, 9], "version": 3}, "position 9, beyond"),
        ({"places": [-1, 1, 2, 3]}, "position -1, beyond"),
        ({"places": range(4), "hit": -1}, "beyond the detector"),
        ({"places": range(4), "count": 1_600_000_000, "version": 3}, "declares"),
    ],
)
def test_electrons_that_have_no_place_are_refused(tmp_path, fault, message):
    with pytest.raises(ValueError, match=message):
        load_scan(electron_lists(tmp_path / "a.h5", **fault), **RASTER | {"scan_shape": None})


def pilatus(folder, frames=FLAT, about="# Detector: PILATUS", name="a_{:05}.cbf".format):
    image = pytest.importorskip("fabio.cbfimage").CbfImage
    header = {"_array_data.header_convention": "GENERIC", "_array_data.header_contents": about}
    for k, frame in enumerate(frames):
        image(frame.astype(np.int32), dict(header)).write(str(folder / name(k)))
    return folder


def test_a_crop_follows_a_pilatus_beam_unless_the_header_is_out_of_date(tmp_path):
    about = "# Detector: PILATUS\r\n# Beam_xy (28.00, 10.00) pixels"
    pilatus(tmp_path, wide := np.pad(FLAT, [(0, 0), (2, 22), (20, 4)]), about)
    assert_array_equal(load_scan(tmp_path, crop=16, **RASTER).frames, FLAT)
    assert_array_equal(load_scan(tmp_path, **RASTER).frames, wide)
    pilatus(tmp_path, np.pad(FLAT, [(0, 0), (12, 12), (12, 12)]), about)
    assert_array_equal(load_scan(tmp_path, crop=16, **RASTER).frames, FLAT)


def test_counts_at_a_pilatus_cutoff_are_masked(tmp_path):
    about = "# Detector: PILATUS\r\n# Count_cutoff 400 counts"
    with pytest.warns(DataWarning, match="1 detector pixel.*cutoff of 400"):
        scan = load_scan(pilatus(tmp_path, np.minimum(FLAT, 400), about), **RASTER)
    assert_array_equal(scan.valid, FLAT < 400)


def test_files_named_by_scan_point_and_burst(tmp_path):
    pilatus(tmp_path, name="e1_00042_{:05}_00000.cbf".format)
    check(load_scan(tmp_path, **RASTER))
    pilatus(tmp_path, FLAT[:2], name="e1_00043_{:05}_00000.cbf".format)
    (tmp_path / "e1_00042_00005_00000.cbf").unlink()
    with pytest.warns(DataWarning, match="frame was lost"):
        scan = load_scan(tmp_path / "e1_00042_00003_00000.cbf", **RASTER)
    check(scan, np.arange(12) != 5)


def test_two_frames_at_each_point(tmp_path):
    twice = np.repeat(FLAT, 2, axis=0)
    pilatus(tmp_path, twice, name=lambda k: f"e1_00042_{k // 2:05}_{k % 2:05}.cbf")
    with pytest.warns(DataWarning, match="runs of 2"):
        scan = load_scan(tmp_path, **RASTER)
    assert_array_equal(scan.frames, twice)
    assert_allclose(scan.positions, np.repeat(POSITIONS, 2, axis=0), atol=1e-5)
    with pytest.raises(ValueError, match="list it 2 times"):
        load_scan(saved(tmp_path, np.r_[FLAT, FLAT]), **RASTER)


@pytest.mark.parametrize(("kind", "ending", "packer"), [("edf", "gz", gzip), ("cbf", "bz2", bz2)])
def test_packed_images(tmp_path, kind, ending, packer):
    getattr(detectors, kind)(tmp_path)
    (folder := tmp_path / "packed").mkdir()
    for path in tmp_path.glob("scan*"):
        (packed := folder / f"{path.name}.{ending}").write_bytes(packer.compress(path.read_bytes()))
    check(load_scan(folder, **RASTER))
    check(load_scan(packed, **RASTER))
    packed.write_bytes(packed.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        load_scan(folder, **RASTER)


def test_an_edf_of_many_frames_is_not_parsed_for_each_read(tmp_path, monkeypatch):
    path, options = detectors.edf_of_many_frames(tmp_path)
    scan = load_scan(path, lazy=True, **options)
    monkeypatch.delattr(synchrotron, "_opened")
    check(scan)


@pytest.mark.filterwarnings("ignore:.*gives the diffraction pixel no unit")
def test_a_disabled_scan_gives_no_raster(tmp_path):
    path, _ = detectors.direct_electron(tmp_path, **{"Scan - Enable": "Disable"})
    with pytest.raises(ValueError, match="scan_shape"):
        load_scan(path)
    check(load_scan(path, scan_shape=(3, 4)))


@pytest.mark.parametrize(("step", "unit"), [(4, "px"), (0.1, "nm"), (1e-10, "um")])
def test_a_step_in_the_positions_unit(tmp_path, step, unit):
    options = {"scan_step": step, "position_unit": unit, "pixel_size": 2.5e-11}
    check(load_scan(saved(tmp_path, FRAMES), **options))
    check(load_scan(saved(tmp_path, FRAMES), scan_region=np.s_[:2, :], **options), slice(8))


def test_an_unread_compression_is_named(tmp_path):
    path = pilatus(tmp_path) / "a_00000.cbf"
    path.write_bytes(path.read_bytes().replace(b"x-CBF_BYTE_OFFSET", b"x-CBF_PACKED"))
    with pytest.raises(ValueError, match="packed compression"):
        load_scan(path, **RASTER)


def test_a_truncated_merlin_file_is_named(tmp_path):
    path, options = detectors.merlin(tmp_path)
    (last := tmp_path / "a2.mib").write_bytes(last.read_bytes()[:-100])
    with pytest.warns(DataWarning, match=r"11 of 12.*a2\.mib is truncated"):
        load_scan(path, **options)
    (tmp_path / "a.hdr").unlink()
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"a1\.mib is truncated"):
        load_scan(path, positions=POSITIONS[:6])


def test_a_truncated_result_is_named_and_kept(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"data": FLAT})
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(FileExistsError, match=r"truncated.*Delete it"):
        check_destination(path, overwrite=True)


def test_deeply_nested_xml_is_refused(tmp_path):
    nest = "<scan_parameters>" * 5000 + "</scan_parameters>" * 5000
    (path := tmp_path / "a.xml").write_text(f'<root><raw_file filename="a.raw"/>{nest}</root>')
    with pytest.raises(ValueError, match="nested"):
        load_scan(path)
