"""Every check of the project. Each session installs what it needs; `nox` runs the first four."""

import os
import re
import shutil
import sys
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests", "cuda"]
PROJECT = nox.project.load_toml("pyproject.toml")
PYTEST = ("pytest", "-n", "auto", "--dist", "worksteal")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def groups(*names: str) -> tuple[str, ...]:
    return nox.project.dependency_groups(PROJECT, *names)


@nox.session
def lint(session: nox.Session) -> None:
    """Check the style of all code."""
    session.install("ruff~=0.17.8")
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    """Check the annotations of the source."""
    session.install("mypy~=2.5", "numpy")
    session.run("mypy")


@nox.session
def tests(session: nox.Session) -> None:
    """Run the tests on NumPy and array-api-strict, with MPI, Dask, Zarr and JAX."""
    session.install("-e", ".", *groups("test", "optional"))
    session.run(*PYTEST, "-m", "not slow", *session.posargs, env=ONE_THREAD)


@nox.session
def cuda(session: nox.Session) -> None:
    """Compile the CUDA source, and run it on the CPU behind a stand-in for CuPy. Needs no GPU."""
    if sys.platform != "linux" or not shutil.which(os.environ.get("CXX", "c++")):
        session.skip("it needs Linux and a C++ compiler")
    session.install("-e", ".", *groups("test", "cuda"))
    variables = ONE_THREAD | {"PYTHONPATH": str(Path("tests/cuda/stand_in").resolve())}
    chosen = "-k", "cuda or cupy", *(session.posargs or ("-m", "not slow"))
    session.run(*PYTEST, *chosen, env=variables)


@nox.session
def slow(session: nox.Session) -> None:
    """Run the long reconstructions of the public data, and print their figures."""
    session.install("-e", ".", *groups("test", "optional"))
    session.run(*PYTEST, "-m", "slow", "-rPfEs", *session.posargs, env=ONE_THREAD)


@nox.session
def docs(session: nox.Session) -> None:
    """Build the manual, with warnings as errors."""
    session.install("-e", ".", *groups("docs"))
    session.run("sphinx-build", "-W", "--keep-going", "-q", "docs", "docs/_build")


@nox.session(python="3.11")
def oldest(session: nox.Session) -> None:
    """Run the tests on the oldest dependencies that pyproject.toml admits, without the extras."""
    pins = [
        re.sub(">=([^,;]*)[^;]*", r"==\1", requirement)
        for requirement in PROJECT["project"]["dependencies"]
    ]
    session.install("-e", ".", *pins, *groups("test"))
    # Beside array-api-compat, scikit-learn 1.6's estimator checks cannot be imported without this.
    variables = ONE_THREAD | {"SCIPY_ARRAY_API": "1"}
    session.run(*PYTEST, "-m", "not slow", *session.posargs, env=variables)


@nox.session
def torch(session: nox.Session) -> None:
    """Run the array-API tests on PyTorch, on the CPU."""
    session.install("-e", ".", "torch==2.13.0", *groups("test"))
    session.run(*PYTEST, "-k", "torch", *session.posargs, env=ONE_THREAD)


@nox.session
def jax(session: nox.Session) -> None:
    """Run the array-API tests on JAX, on the CPU."""
    session.install("-e", ".[jax]", *groups("test"))
    session.run(*PYTEST, "-k", "jax", *session.posargs, env=ONE_THREAD)


@nox.session
def writers(session: nox.Session) -> None:
    """Load what other programs write. Some are under the GPL, and stay in this environment."""
    programs = ["abtem", "emdfile", "hdf5storage", "rosettasciio"]
    programs += ["libertem", "nionswift-io", "silx", "stempy"]
    session.install("-e", ".[zarr]", *programs, *groups("test"))
    tests = "tests/io/test_own_writers.py", "tests/io/test_nexus_view.py"
    session.run("pytest", *tests, *session.posargs, env=ONE_THREAD)


@nox.session
def datacubes(session: nox.Session) -> None:
    """Take real HyperSpy and py4DSTEM objects. Both are under the GPL, and stay in here."""
    session.install("-e", ".", "hyperspy", "py4DSTEM", "xarray", *groups("test"))
    session.run("python", "-c", "import hyperspy.api, py4DSTEM")  # fail, not skip, without them
    session.run("pytest", "tests/io/test_memory.py", *session.posargs, env=ONE_THREAD)


@nox.session
def nxtomo(session: nox.Session) -> None:
    """Open a stack of projections with the nxtomo package."""
    session.install("-e", ".", "nxtomo>=3.1", *groups("test"))
    session.run("pytest", "tests/test_stacks.py", "-k", "nxtomo", *session.posargs, env=ONE_THREAD)


@nox.session
def gpu(session: nox.Session) -> None:
    """Run the array-API tests on CuPy, then a benchmark. `-- cupy-cuda13x` picks another build."""
    session.install("-e", ".", *(session.posargs or ["cupy-cuda12x[ctk]>=14"]), *groups("test"))
    session.run("python", "-c", "import cupy; cupy.ones(1).get()")  # fail, not skip, without a GPU
    session.run("pytest", "-k", "cupy")
    session.run("python", "examples/benchmarks/device.py", "cupy")
