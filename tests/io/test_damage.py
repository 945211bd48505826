import io
import tempfile
import tracemalloc
import zipfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from magpie_est import load_result, load_scan
from magpie_est.cli import main
from tests.io import writers
from tests.strategies import generators

ENORMOUS = (10**7, 1024, 1024)
FIXTURE = Path(__file__).parent / "fixtures" / "result_v1.h5"


def npy_header():
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "<f4", "fortran_order": False, "shape": ENORMOUS}
    )
    return file.getvalue()


def enormous_npy(folder):
    (folder / "a.npy").write_bytes(npy_header())
    return folder / "a.npy"


def enormous_npz(folder):
    with zipfile.ZipFile(folder / "a.npz", "w") as archive:
        archive.writestr("data.npy", npy_header())
    return folder / "a.npz"


def enormous_cxi(name):
    return lambda folder: writers.cdtools(
        folder, **{name: {"shape": ENORMOUS, "dtype": "f4", "chunks": True}}
    )[0]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "write",
    [
        enormous_npy,
        enormous_npz,
        *map(enormous_cxi, (f"{writers.D}/data", f"{writers.D}/mask", writers.TRANSLATION)),
    ],
)
def test_a_small_file_that_declares_an_enormous_array_is_refused_unread(tmp_path, write, lazy):
    path = write(tmp_path)
    tracemalloc.start()
    with pytest.raises(ValueError, match="declares"):
        load_scan(path, lazy=lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**26


@pytest.mark.parametrize(
    ("write", "missing"), [(writers.linked_ptyd, "scan.ptyd.part003"), (writers.virtual, "raw.h5")]
)
def test_a_missing_linked_file_is_named(tmp_path, write, missing):
    path, _ = write(tmp_path)
    (tmp_path / missing).unlink()
    with pytest.raises(ValueError, match=f"{missing}, which is missing"):
        load_scan(path)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", data=writers.FRAMES, positions=np.array([None], object))
    with pytest.raises(ValueError, match="never loaded"):
        load_scan(tmp_path / "a.npz")


SINGLE_FILES = [
    writers.cdtools,
    writers.ptyd,
    writers.npz,
    writers.npy,
    writers.mat,
    writers.mat73,
    writers.tiff,
]


@pytest.mark.parametrize("write", SINGLE_FILES)
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.95])
def test_a_truncated_file_is_an_error_that_names_it(tmp_path, write, share):
    path, options = write(tmp_path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=path.name):
        load_scan(path, **options)


def damage(path, rng):
    content = np.frombuffer(path.read_bytes(), np.uint8).copy()
    reach = min(len(content), rng.choice([200, 3000, len(content)]))
    content[rng.integers(0, reach, 4)] = rng.integers(0, 256, 4)
    path.write_bytes(content.tobytes())


@settings(max_examples=250)
@given(st.sampled_from(SINGLE_FILES), generators)
def test_damaged_files_give_the_command_line_clear_errors_only(write, rng):
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as errors:
        path, options = write(Path(folder))
        damage(path, rng)
        status = main(
            ["info", str(path), *(f"--{k.replace('_', '-')}={v}" for k, v in options.items())]
        )
    assert status == ("error: " in errors.getvalue())
    assert "traceback" not in errors.getvalue().lower()


@given(generators)
def test_a_damaged_result_is_refused_or_intact(rng):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "result.h5").write_bytes(FIXTURE.read_bytes())
        damage(path, rng)
        try:
            model = load_result(path)
        except ValueError as error:
            assert "result.h5" in str(error)
        else:
            np.testing.assert_array_equal(
                model.reconstruction_, load_result(FIXTURE).reconstruction_
            )
