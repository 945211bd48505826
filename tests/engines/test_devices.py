"""JAX on the CPU, and stand-ins for the GPUs that are not here."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest

from magpie_est import MAGPIE, Scan
from magpie_est.engines import devices, mpi, portable, schedule
from magpie_est.engines.devices import mover
from tests.helpers import FAR_FIELD, assert_close, slow, small_scan

BLIND = {"refine_probe": True, "alpha": 1, "batch_size": 8, "tol": 0, "random_state": 0}
RICH = {"n_slices": 2, "slice_spacing": 2e-5, "n_probe_variations": 1, "refine_gains": True}


@pytest.mark.parametrize("extras", [{"momentum": 0.8}, *slow(RICH | {"refine_positions": True})])
def test_jax_agrees_with_numpy_and_compiles_a_bounded_number_of_times(extras):
    jax = pytest.importorskip("jax")
    scan, _ = small_scan(jitter=1, noise=1, geometry=FAR_FIELD)
    probe = jax.numpy.asarray(scan.probe)
    step, sizes = devices.fused(portable._visit_rows, probe, 1), []
    model = MAGPIE(
        max_iter=7, callback=lambda _: sizes.append(step._cache_size()), **BLIND, **extras
    )
    expected = MAGPIE(max_iter=7, **BLIND, **extras).fit(scan)
    model.fit(scan.with_probe(probe))
    assert isinstance(model.reconstruction_, jax.Array) and sizes[3] == sizes[-1] > 0
    assert_close(model.reconstruction_, expected.reconstruction_, 2e-3)
    assert_close(probe, scan.probe, 0)  # the user's array was not donated


def test_a_devices_batches_have_few_sizes():
    pieces = schedule.powers_of_two(np.arange(173), 48)
    assert [len(piece) for piece in pieces] == [32] * 5 + [8, 4, 1]
    assert (np.concatenate(pieces) == np.arange(173)).all()


class Gpu:
    current = 0

    def __init__(self, number):
        self.id, self.mem_info = number, (0, 2**34)

    def __enter__(self):
        self.before, Gpu.current = Gpu.current, self.id

    def __exit__(self, *_):
        Gpu.current = self.before


class OnGpu(np.ndarray):
    device = Gpu(1)


@pytest.fixture
def second_gpu(monkeypatch):
    """Only the code that asks about devices takes an `OnGpu` for CuPy's."""
    others = dict.fromkeys(["is_torch_array", "is_jax_array"], lambda _: False)
    stand_in = SimpleNamespace(is_cupy_array=lambda x: isinstance(x, OnGpu), **others)
    monkeypatch.setattr(devices, "compat", stand_in)


def test_a_fit_runs_on_the_gpu_of_its_arrays(second_gpu, monkeypatch):
    seen = []
    monkeypatch.setattr(
        "magpie_est.estimators.base.running_on", lambda x: devices.running_on(x.view(OnGpu))
    )
    MAGPIE(max_iter=1, tol=0, callback=lambda _: seen.append(Gpu.current)).fit(small_scan()[0])
    assert (seen, Gpu.current) == ([1], 0)


def test_batches_are_sized_for_the_gpu(second_gpu):
    scan = Scan(np.ones((1, 512, 512)), [[0, 0]], probe=np.ones((5, 512, 512), "F"), dc="corner")
    state = SimpleNamespace(probe=scan.probe, object=np.ones((1, 1, 1)))
    assert portable.frames_per_batch(state, 2**28) == 2
    state.probe = scan.probe.view(OnGpu)
    assert portable.frames_per_batch(state, 2**28) == 34


@pytest.mark.parametrize(
    ("device", "rank", "gpu"), [("cuda", 3, 1), ("cuda", 2, 0), ("cuda:1", 0, 1)]
)
def test_ranks_spread_over_their_nodes_gpus(monkeypatch, device, rank, gpu):
    cuda = SimpleNamespace(Device=Gpu, runtime=SimpleNamespace(getDeviceCount=lambda: 2))
    monkeypatch.setitem(
        sys.modules, "cupy", SimpleNamespace(cuda=cuda, asarray=lambda _: Gpu.current)
    )
    monkeypatch.setattr(mpi, "rank_in_node", lambda comm: rank)
    assert mover(device, comm=object())(np.ones(1)) == gpu
