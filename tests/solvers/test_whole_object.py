"""The coarsest level, which spans the object, and a schedule that does no lasting harm."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from magpie_est import MAGPIE, datasets, load_result, save_result
from magpie_est.engines import SweepRule, Workload
from magpie_est.estimators import fitted
from magpie_est.metrics import complex_error, lit_area
from magpie_est.scan.lazy import LazyFrames
from magpie_est.solvers.whole_object import WholeObject
from tests.faults import GEOMETRY, METRES, Experiment, beam, specimen
from tests.helpers import NEAR_FIELD, assert_close, assert_same_bits, rebuilt, small_scan

SHORT = {"alpha": 1, "tol": 0, "random_state": 0, "coarse_correction": "gated"}
TRUTH = specimen(size=200)
POSITIONS = datasets.spiral_positions(700, 5.0) + 4
SCAN = datasets.simulate(TRUTH, beam(), POSITIONS)


def smooth_error(turn, size):
    y, x = np.indices(TRUTH.shape) / len(TRUTH) - 0.5
    return np.exp(1j * size * np.cos(7 * (y * np.cos(turn) + x * np.sin(turn))))


def error_after(scan, start, **parameters):
    model = MAGPIE(**SHORT | {"init": TRUTH * start, "max_iter": 3} | parameters).fit(scan)
    return complex_error(model.reconstruction_, TRUTH, lit_area(model, 0.5))


@settings(max_examples=10)
@given(st.sampled_from([(24, 24), (20, 27)]), st.sampled_from([0, 1.5]), st.integers(1, 2))
def test_the_coarsest_level_leaves_an_exact_solution(shape, jitter, modes):
    scan, truth = small_scan(shape, jitter=jitter, modes=modes, double=True)
    model = MAGPIE(init=truth, whole_object=True, max_iter=3, **SHORT).fit(scan)
    assert_close(model.reconstruction_, truth, 1e-6)


@settings(max_examples=6)
@given(st.floats(0, np.pi), st.floats(0.2, 3))
def test_the_coarsest_level_shrinks_a_smooth_error(turn, size):
    start = smooth_error(turn, size)
    assert error_after(SCAN, start, whole_object=True) < 0.2 * error_after(SCAN, start)


@pytest.mark.parametrize(
    "more",
    [
        {"refine_probe": True, "n_probe_modes": 2, "refine_gains": True, "momentum": 0.8},
        {"n_slices": 2, "slice_spacing": 0.5 * METRES},
        {"n_jobs": 2},
        {"memory_budget": 1e6},
    ],
    ids=["modes and gains", "slices", "threads", "streamed"],
)
def test_it_holds_with_a_mask_and_the_other_options(more):
    valid = np.arange(36) != np.full((36, 1), 4)
    scan = rebuilt(SCAN, valid=valid, geometry=GEOMETRY, frames=LazyFrames.of(SCAN.frames))
    start = smooth_error(1, 1)
    assert error_after(scan, start, whole_object=True, **more) < 0.4 * error_after(
        scan, start, **more
    )


def test_it_corrects_the_magnitude_and_does_not_take_that_for_phase():
    start = abs(smooth_error(1, 1) + 1) / 4 + 0.6
    state = fitted.first_state(model := MAGPIE(init=TRUTH * start, **SHORT), SCAN)
    outcome = fitted.evaluated(model, state, work := Workload(SCAN), SweepRule(moments=True))
    WholeObject(state, work.statistics.totals, state.canvas).correct(
        state, outcome.moments, 0.01, magnitude=True
    )
    inner = np.s_[55:125, 55:125]
    assert np.std(abs(state.image / TRUTH)[inner]) < 0.2 * np.std(start[inner])
    slow = {"regularization": 300 * abs(beam()).max() ** 2}
    with_level = error_after(SCAN, start, whole_object=True, **slow)
    assert with_level < 1.2 * error_after(SCAN, start, **slow)


def test_the_engines_agree(xp):
    scan, _ = small_scan((20, 27), jitter=1, noise=1, double=True)
    scan = rebuilt(scan, valid=np.arange(27) != np.full((20, 1), 3))
    parameters = SHORT | {"whole_object": True, "max_iter": 2, "refine_background": True}
    expected = MAGPIE(**parameters).fit(scan).reconstruction_
    assert_close(
        MAGPIE(engine="array", **parameters).fit(xp.scan(scan)).reconstruction_, expected, 1e-5
    )


def test_it_resumes_exactly_and_does_nothing_in_the_near_field(tmp_path):
    model = MAGPIE(**SHORT | {"alpha": "auto"}, whole_object=True, refine_probe=True, max_iter=2)
    save_result(model.fit(scan := small_scan(jitter=1, noise=1)[0]), tmp_path / "r.h5")
    resumed = load_result(tmp_path / "r.h5").set_params(warm_start=True, max_iter=6).fit(scan)
    assert_same_bits(resumed, model.set_params(max_iter=8).fit(scan))
    near, _ = small_scan(geometry=NEAR_FIELD)
    assert_same_bits(
        *(MAGPIE(whole_object=x, max_iter=2, **SHORT).fit(near) for x in (False, True))
    )
    with pytest.raises(ValueError, match="whole_object=False"):
        MAGPIE(whole_object=True).partial_fit(near)


def test_a_stretch_that_is_too_bold_is_undone():
    e = Experiment()
    y, x = np.indices((36, 36)) - 18
    e.beam = e.probe = (30 * np.exp(-(y * y + x * x) / 40)).astype(np.complex64)
    parameters = {"alpha": "auto", "refine_probe": True, "momentum": 0.8, "random_state": 0}
    model = MAGPIE(**parameters, coarse_correction="paper", max_iter=3, tol=0).fit(scan := e.scan())
    fitted.state_of(model).alpha = 1e-5
    model.set_params(warm_start=True, max_iter=40).fit(scan)
    misfits, alphas = model.history_["misfit"], model.history_["alpha"]
    assert max(misfits[3:]) > 1.5 * min(misfits[:4]) and alphas[10] > 1e-4
    assert misfits[-1] < misfits[2]
