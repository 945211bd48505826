"""The manual's examples run, in order, and the tests that it names exist."""

import re
import shlex
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from magpie_est.cli import main
from tests.helpers import NEAR_FIELD, run_python, small_scan
from tests.io import writers

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks of Python, and calls of `magpie` on a scan."""
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            yield code
        else:
            yield from map(
                shlex.split, re.findall(r"^magpie ((?:info|reconstruct) .*)", code, re.M)
            )


def lay_out_a_readers_files(folder):
    """Writes the files that the manual supposes."""
    scan, _ = small_scan((32, 32), (6, 7), noise=1)
    frames, (y, x) = np.fft.fftshift(scan.frames, (1, 2)), scan.positions.T * 20e-9
    np.savez("scan.npz", data=frames, positions=scan.positions, probe=scan.probe)
    np.save("frames.npy", frames)
    np.savetxt("positions.csv", np.c_[x, y], delimiter=",", header="x (m),y (m)")
    writers.hdf5(
        folder / "beamline.h5",
        {"entry/images": frames, "entry/sample_x": x * 1e6, "entry/sample_y": y * 1e6},
    )
    near, _ = small_scan(noise=0.01, geometry=NEAR_FIELD)
    for name, source, pixel, pitch in (
        ("scan", scan, 20e-9, 1e-10 / 20e-9 / 32),
        ("near", near, near.geometry.pixel_size[0], 5e-5),
    ):
        items = {
            f"{writers.D}/data": frames if source is scan else source.frames,
            writers.TRANSLATION: np.pad(source.positions[:, ::-1] * pixel, [(0, 0), (0, 1)]),
            f"{writers.SOURCE}/wavelength": 1e-10,
            f"{writers.D}/distance": 1.0,
            **{f"{writers.D}/{axis}_pixel_size": pitch for axis in "xy"},
        }
        writers.hdf5(folder / f"{name}.cxi", items)


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda page: page.stem)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lay_out_a_readers_files(tmp_path)
    names = {}
    for example in examples(page):
        if isinstance(example, list):
            assert main(example) == 0, example
        elif needs := re.match(r"(?:import|from) (cupy|mpi4py)", example):
            # These start a device or a runtime, so they get a process of their own.
            if find_spec(needs[1]):
                done = run_python("-c", example)
                assert done.returncode == 0, done.stderr
        else:
            exec(example, names)


def test_the_manual_lists_the_code_of_every_finding():
    source = "".join(path.read_text() for path in (ROOT / "magpie_est/pipeline").rglob("*.py"))
    made = r'(?:correction|doubt|Finding|about_left_out)\(\s*(?:job, )?"(\w+)"'
    codes = set(re.findall(made, source))
    manual = "".join((ROOT / "docs" / f"{x}.md").read_text() for x in ("corrections", "verdict"))
    assert len(codes) > 20
    assert not {code for code in codes if f"`{code}`" not in manual}


def test_the_files_that_the_architecture_names_exist():
    named = re.findall(r"`([\w/]+\.(?:py|cu|json))`", (ROOT / "docs/architecture.md").read_text())
    files = [path for top in ("magpie_est", "tests") for path in (ROOT / top).rglob("*.*")]
    assert not {name for name in named if not any(path.match(name) for path in files)}


def test_every_statement_of_the_paper_maps_to_its_test():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "docs" / "mathematics.md").read_text()))

    def defined(*files):
        return {
            name
            for file in files
            for name in re.findall(r"def (test_\w+)", (ROOT / "tests" / file).read_text())
        }

    properties = defined(
        "multigrid/test_lemmas.py", "solvers/test_propositions.py", "solvers/test_gate.py"
    )
    others = defined("physics/test_operators.py", "solvers/test_whole_object.py")
    assert properties <= named <= properties | others


def test_the_paper_script_says_which_inputs_it_used(tmp_path, monkeypatch):
    monkeypatch.setenv("MAGPIE_DATA", str(tmp_path / "absent"))
    done = run_python(
        ROOT / "examples/paper/reproduce.py", "--epochs=4", "--only=levels", "-o", tmp_path
    )
    assert done.returncode == 0 and "Inputs: built-in" in done.stdout, done.stderr
    assert (
        "MAGPIE_7" in (tmp_path / "table.md").read_text() and len(list(tmp_path.glob("*.png"))) == 2
    )
