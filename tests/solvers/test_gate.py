"""The paper's sweep can be unstable, and the gate's properties."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from magpie_est import MAGPIE, RPIE, datasets
from magpie_est.engines.gating import make_gate
from magpie_est.metrics import complex_error, image_error, lit_area
from magpie_est.multigrid import build_levels, v_cycle
from magpie_est.probes import with_defocus
from tests import oracle
from tests.faults import specimen
from tests.strategies import fields, frame_problems, generators, shapes


def gates(light, corners):
    spot, inverse_best = make_gate(light, corners, np.add(light.shape, 6))
    return [spot * inverse_best[window] for window in oracle.windows(corners, light.shape)]


@given(shapes.flatmap(fields), generators)
def test_the_gate_is_a_share_and_each_pixels_best_witness_has_all_of_it(probe, rng):
    corners, best = rng.integers(0, 7, (5, 2)), np.zeros(np.add(probe.shape, 6))
    windows = list(oracle.windows(corners, probe.shape))
    for window, gate in zip(windows, gates(abs(probe) ** 2, corners), strict=True):
        assert ((gate > 0) & (gate < 1 + 1e-12)).all()
        best[window] = np.maximum(best[window], gate)
    assert_allclose([best[window] for window in windows], 1)


@given(shapes.flatmap(fields), generators)
def test_the_gate_is_one_for_a_single_frame_and_ignores_the_probes_scale(probe, rng):
    light, corners = abs(probe) ** 2, rng.integers(0, 7, (3, 2))
    assert_allclose(gates(light, corners[:1]), 1)
    assert_allclose(gates(1e3 * light, corners), gates(light, corners), 1e-9)


@given(frame_problems(), generators)
def test_the_gate_blends_rpies_update_with_the_papers(problem, rng):
    z, probe, revised, u = problem
    g, levels = probe.conj() * (revised - probe * z), build_levels(abs(probe) ** 2, u, 3, probe)
    gate, paper, rpie = rng.random(z.shape), v_cycle(g, levels), v_cycle(g, levels[:1])
    slack = 1e-9 * (abs(paper) + abs(rpie))
    assert (abs(v_cycle(g, levels, gate) - (gate * paper + (1 - gate) * rpie)) <= slack).all()


@pytest.mark.parametrize("engine", ["compiled", "array"])
def test_the_papers_sweep_can_leave_an_exact_solution(engine):
    radius = np.hypot(*(np.indices((32, 32)) - 16))
    truth, pinhole = specimen(size=72), with_defocus(1 / (1 + np.exp(2 * (radius - 8))), 9)
    scan = datasets.simulate(truth, pinhole, np.round(datasets.spiral_positions(40, 5.5)))
    start = truth * (1 + 1e-3 * np.random.default_rng(0).normal(size=truth.shape))
    settings = {"init": start, "max_iter": 40, "tol": 0, "random_state": 0, "engine": engine}
    models = RPIE(), MAGPIE(), MAGPIE(coarse_correction="paper")
    inner = np.pad(np.ones((24, 24), bool), 24)
    rpie, auto, paper = (
        image_error(m.set_params(**settings).fit(scan).reconstruction_, truth, inner)
        for m in models
    )
    assert rpie < 0.01 and auto < 0.01 and paper > 0.5
    assert [m.coarse_correction_ for m in models[1:]] == ["gated", "paper"]


@pytest.mark.parametrize("sizes", [{}, {"object_size": 96, "frame_size": 32}])
def test_auto_gives_the_papers_iterates_where_they_are_safe(sizes):
    scan, _ = datasets.make_scan(random_state=0, **sizes)
    auto, paper = (
        MAGPIE(coarse_correction=name, max_iter=12, tol=0, random_state=0).fit(scan)
        for name in ("auto", "paper")
    )
    assert auto.coarse_correction_ == "paper"
    np.testing.assert_array_equal(auto.reconstruction_, paper.reconstruction_)


def pinhole_scan(noise=0.0):
    radius = np.hypot(*(np.indices((32, 32)) - 16))
    pinhole = with_defocus(1 / (1 + np.exp(2 * (radius - 9.75))), 11.55)
    truth, positions = 0.5 + 0.5 * datasets.photo_object((68, 68)), 6 * np.argwhere(np.ones((7, 7)))
    probe = pinhole / abs(pinhole).max()
    return datasets.simulate(truth, probe, positions, noise=noise, random_state=0), truth


def test_a_gated_fit_that_is_trapped_ends_with_rpies_steps():
    scan, truth = pinhole_scan()
    settings = {"levels": 7, "max_iter": 150, "random_state": 0}
    auto, gated = (MAGPIE(coarse_correction=x, **settings).fit(scan) for x in ("auto", "gated"))
    errors = [complex_error(m.reconstruction_, truth, lit_area(m)) for m in (auto, gated)]
    assert auto.coarse_correction_ == "none" and errors[0] < 0.005 < 0.02 < errors[1]

    in_parts = MAGPIE(**settings | {"max_iter": 50, "warm_start": True})
    while getattr(in_parts, "n_iter_", 0) < auto.n_iter_:
        in_parts.fit(scan)
    np.testing.assert_array_equal(in_parts.reconstruction_, auto.reconstruction_)
    assert in_parts.set_params(max_iter=1).fit(scan[1:]).coarse_correction_ == "gated"


def test_a_gated_fit_that_stalls_at_its_noise_keeps_the_coarse_grids():
    model = MAGPIE(max_iter=40, tol=0, random_state=0).fit(pinhole_scan(noise=0.5)[0])
    assert model.coarse_correction_ == "gated"
