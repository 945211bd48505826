"""Position tables whose headers could shift or swap the columns."""

import numpy as np
import openpyxl
import pytest

from magpie_est import load_scan
from tests.io.detectors import FRAMES, POSITIONS

SPEC = "#F a.spec\n#O0 samx  samy  two theta\n\n#S 1 ascan samx\n#N 2\n#L samx  I0\n1 5\n2 6\n\n"


@pytest.fixture
def load(tmp_path):
    np.save(tmp_path / "frames.npy", FRAMES)

    def load(table, **options):
        if isinstance(table, tuple):
            header, row = table
            rows = [row.format(y=y, x=x, k=k) for k, (y, x) in enumerate(POSITIONS * 0.125)]
            (table := tmp_path / "table.txt").write_text("\n".join([header, *rows]))
        options = {"position_unit": "um", "pixel_size": 1.25e-7} | options
        return load_scan(tmp_path / "frames.npy", positions=table, **options).positions

    return load


@pytest.mark.parametrize(
    "table",
    [
        ("ssx,ssy", "{x},{y}"),
        ("XPosition,YPosition", "{x},{y}"),
        ("hexapod:X1.RBV;hexapod:Y1.RBV", "{x};{y}"),
        ("horizontal\tvertical", "{x}\t{y}"),
        ("X position  Y position  I0", "{x} {y} 5000"),
        ("Scan 12\nAvg_x Stdev_x Avg_y Stdev_y", "{x} 0.01 {y} 0.01"),
        ("```\nx,y,I0\num,um,-", "{x},{y},(3)"),
        ("x,y\num,um", "{x:g},{y:g}"),
        (
            SPEC + "#S 2 mesh\n#N 4\n#L samx  samy  two theta  Epoch",
            "{x} {y} 20 {k}\n@A 1 2 \\\n 3 4 5 6",
        ),
    ],
)
def test_what_is_unambiguous_is_recognised(load, table):
    np.testing.assert_allclose(load(table), POSITIONS, atol=1e-9)


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        (("# Positions y x", "{y} {x} 7"), (1, 2)),
        (("# positions in x and y", "{y} {x}"), ("1", "2")),
        (("X position Y position I0", "{x} {y} 7"), (2, 1)),
        (("m1,m2", "{x},{y}"), ("m2", "m1")),
        (("samx,samy,ssx (um),ssy (um)", "1,2,{x},{y}"), ("ssy", "ssx")),
    ],
)
def test_the_rest_is_refused_until_the_user_names_the_columns(load, table, columns):
    with pytest.raises(ValueError, match=r"\['.*position_columns"):
        load(table)
    np.testing.assert_allclose(load(table, position_columns=columns), POSITIONS, atol=1e-9)


def test_a_workbook(load, tmp_path):
    book = openpyxl.Workbook()
    for row in (["My scan"], [], ["x (nm)", "y (nm)"], *(POSITIONS[:, ::-1] * 125).tolist()):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(load(tmp_path / "a.xlsx", position_unit=None), POSITIONS, atol=1e-9)


def test_a_data_frame_goes_by_its_column_names(load):
    y, x = POSITIONS.T * 0.125
    frame = pytest.importorskip("pandas").DataFrame({"x": x, "I0": 1, "y": y})
    np.testing.assert_allclose(load(frame), POSITIONS, atol=1e-9)
