import pytest
from numpy.testing import assert_allclose

from magpie_est.io.table import read_tables


def read_table(path):
    (table,) = read_tables(path)
    return table


PLAIN = "x,y\n1.5,-2\n30,4.25\n"


def read(tmp_path, content):
    (path := tmp_path / "positions.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_table(path)


@pytest.mark.parametrize(
    ("content", "unit"),
    [
        *((PLAIN.encode(code), None) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        (PLAIN.replace("\n", "\r"), None),
        ("Scan 12, 2026\n\n" + PLAIN + ",\n\n", None),
        ("sep=;\nx;y\n1,5;-2\n30;4,25\n", None),
        ('"X","Y"\n"1,5","\N{MINUS SIGN}2"\n"30","4,25"\n', None),
        ("# row column\n -2 1.5E0\n# pause\n4.25 3.0D+01\n", "px"),
        (
            "frame\tposX (\xb5m)\tposY (\xb5m)\n1\t30\t4.25\n0\t1.5\t-2\n".encode("cp1252"),
            "um",
        ),
        ("x [nm]  y [nm]  monitor\n1.5 -2 9\n30 4.25 8\n", "nm"),
        ("x_mm,y_m\n1500,-2\n30000,4.25\n", "m"),
        ("-2,1.5\n4.25,30\n", None),
        ("Scan positions\n-2 1.5\n4.25 30\n", None),
        ("index,x,y\n7.0e+00,30,4.25\n2.0e+00,1.5,-2\n", None),
        ("n,x,y\n2,30,4.25\n1,1.5,-2\n", None),
        ("n,x,y\n900,1.5,-2\n870,30,4.25\n", None),
        ("n,frame,x,y\n1,1,30,4.25\n2,0,1.5,-2\n", None),
        ("frame,x,y\na.tif,1.5,-2\nb.tif,30,4.25\n", None),
    ],
)
def test_tables_as_people_save_them(tmp_path, content, unit):
    table = read(tmp_path, content)
    assert_allclose(table.positions, [[-2, 1.5], [4.25, 30]])
    assert table.unit == unit


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,N/A\n3,4\n", "line 2, column 2"),
        ("x,y\n1,2\n3\n", "line 3"),
        (PLAIN + "Total,6\n", "line 4"),
        ("x;y\n1,234;2\n3;4\n", "thousands"),
        ("x;y\n1.234;2\n3;4\n", "thousands"),
        ("x,y\n#DIV/0!,2\n3,4\n", "line 2"),
        ("NaN,2\n3,4\n", "line 1"),
        ("x;y\n1.5;2,5\n3;4\n", "line 2"),
        ("x,y\n1,5,2,5\n", "more cells"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("frame,x\n0,2\n1,4\n", "exactly one y"),
        ("# x z\n1 2\n3 4\n", "exactly one y"),
        ("fast (um),slow (um)\n1,2\n3,4\n", "exactly one y"),
        ("x,x,y\n1,2,3\n", "exactly one"),
        ("x (furlong),y (furlong)\n1,2\n", "unit"),
        ("", "no rows"),
        (2 * "frame,x,y\n0,1,2\n1,3,4\n", "line 5 repeats frame 0"),
        ("frame,x,y\n1,1,2\n,3,4\n0,5,6\n", "line 3, column 1"),
    ],
)
def test_ambiguous_tables_name_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
