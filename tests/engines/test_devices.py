"""JAX on the CPU. `tests/cuda` has CuPy."""

import numpy as np
import pytest

from magpie_est import MAGPIE
from magpie_est.engines import devices, portable, schedule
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
