import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from magpie_est import datasets, load_scan
from tests.helpers import Backend

matplotlib.use("Agg")
common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=60, derandomize=True, **common)
settings.register_profile("thorough", max_examples=3000, **common)
settings.load_profile("quick")


@pytest.fixture(params=["numpy", "strict", "torch", "cupy", "jax"])
def xp(request):
    """Each array library, on a device other than its default where it has one."""
    if request.param == "numpy":
        return Backend(np, "cpu")
    if request.param == "strict":
        import array_api_strict

        return Backend(array_api_strict, array_api_strict.Device("device1"))
    library = pytest.importorskip(request.param, reason=f"{request.param} has its own nox session")
    if request.param == "torch":
        return Backend(library, library.device("cpu"))
    if request.param == "jax":
        if "jax" not in request.config.option.keyword:
            pytest.skip("JAX compiles every shape anew, so all of these run in `nox -s jax`")
        library.config.update("jax_enable_x64", True)
        return Backend(library.numpy, library.devices()[0])
    if not library.is_available():
        pytest.skip("there is no GPU")
    # The small functions of the mathematics, like CuPy's own, work on the current GPU only.
    is_small = request.path.parent.name in ("physics", "multigrid")
    last = library.cuda.runtime.getDeviceCount() - 1
    return Backend(library, library.cuda.Device(0 if is_small else last))


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("MAGPIE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set MAGPIE_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def star(data_folder):
    return load_scan(data_folder / "siemens_star" / "siemens-star-small.npz")


@pytest.fixture(scope="session")
def paper_problem(data_folder):
    inputs = datasets.load_paper_inputs(data_folder / "paper_inputs")

    def make(kind="photo", overlap=0.5, noise=0.05, seed=0):
        count = 384 // round(128 * (1 - overlap)) + 1
        positions = datasets.raster_positions((count, count), (128, 128), overlap)
        truth, probe = inputs[kind], inputs["probe"]
        return datasets.simulate(truth, probe, positions, noise=noise, random_state=seed), truth

    return make
