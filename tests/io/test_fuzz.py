"""The parsers that we wrote, on damaged files: a right result or a clear error."""

import contextlib
import itertools
import warnings

import numpy as np
import pytest
import scipy.io

from magpie_est import load_scan
from tests.io import detectors
from tests.io.detectors import FRAMES, POSITIONS


def damaged(data, rng):
    data, at = bytearray(data), int(rng.integers(min(len(data), 600)))
    match rng.integers(4):
        case 0:
            data[at] = rng.integers(256)
        case 1:
            del data[at : at + int(rng.integers(1, 40))]
        case 2:
            data[at:at] = rng.choice(
                [b"999999999999", b"-1", b"\0", b"\n", b",", b"nan", b"1e999", b'"']
            )
        case _:
            del data[int(rng.integers(len(data))) :]
    return data


def attempts(victim, path, options, count=150):
    rng, original = np.random.default_rng(0), victim.read_bytes()
    for _ in range(count):
        victim.write_bytes(damaged(original, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                yield load_scan(path, **options)
            except ValueError as error:
                assert str(error).rstrip().endswith((".", "?")), error


@pytest.mark.parametrize(
    ("write", "name"),
    [(detectors.merlin, "a1.mib"), (detectors.merlin, "a.hdr"), (detectors.empad, "a.xml")],
)
def test_a_detectors_file_gives_its_own_frames_or_an_error(tmp_path, write, name):
    path, options = write(tmp_path)
    expected, loaded = load_scan(path, **options).frames, 0
    for scan in attempts(tmp_path / name, path, options):
        loaded += 1
        assert scan.shape[1:] == expected.shape[1:]
        # Nothing can tell a flipped count from a true one.
        assert np.count_nonzero(scan.frames != expected[scan.frame_numbers]) <= 1
    assert 0 < loaded < 150


@pytest.mark.parametrize(
    ("header", "gap"), [("x,y,I0", ","), ("#S 1 mesh\n#L samx  samy  I0", " ")]
)
def test_a_table_never_shifts_its_columns(tmp_path, header, gap):
    np.save(tmp_path / "a.npy", FRAMES)
    rows = [gap.join(map(str, (x, y, 5000))) for y, x in POSITIONS]
    (table := tmp_path / "a.txt").write_text("\n".join([header, *rows]))
    loaded = 0
    for scan in attempts(table, tmp_path / "a.npy", {"positions": table}, 400):
        loaded += 1
        assert np.count_nonzero((scan.positions != POSITIONS).any(axis=1)) <= 1, table.read_bytes()
    assert 0 < loaded < 400


def test_absurd_sizes_are_refused_before_anything_is_allocated(tmp_path):
    path, options = detectors.merlin(tmp_path)
    with pytest.raises(ValueError, match="far too few"):
        load_scan(path, scan_shape=(10**6, 10**6), **options)
    path.write_bytes(path.read_bytes().replace(b"0016,0016", b"99999,99999", 1))
    with pytest.raises(ValueError, match="truncated"):
        load_scan(path, **options)
    (tmp_path / "b.xml").write_text('<!DOCTYPE r [<!ENTITY a "aa">]><r><raw_file/>&a;</r>')
    with pytest.raises(ValueError, match="no EMPAD description"):
        load_scan(tmp_path / "b.xml")
    store = pytest.importorskip("zarr").create_array(
        tmp_path / "c.zarr", shape=(10**6,) * 4, dtype="u2"
    )
    with pytest.raises(ValueError, match="declares"):
        load_scan(store.store.root, **options)


def test_no_byte_of_a_matlab_files_tags_crashes_the_reader(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"dp": FRAMES[0].T + 0.0})
    original = path.read_bytes()
    for at, value in itertools.product(range(128, 200), (0, 8, 14, 200)):
        path.write_bytes(original[:at] + bytes([value]) + original[at + 1 :])
        with contextlib.suppress(ValueError):
            assert load_scan(path, positions=POSITIONS[:4]).shape == (4, 16, 16)
