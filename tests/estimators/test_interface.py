import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import estimator_checks

from magpie_est import MAGPIE, MGOPT, RPIE, DataWarning, LBFGSRetriever, SurrogateMM, datasets
from magpie_est.arrays import to_host
from tests import oracle
from tests.helpers import assert_close, assert_same_bits, rebuilt, small_probe, small_scan

SCAN, TRUTH = small_scan(noise=0.1)
SHORT = {"max_iter": 3, "tol": 0, "random_state": 0}


@pytest.fixture(params=[MAGPIE, RPIE, LBFGSRetriever, SurrogateMM, MGOPT])
def estimator(request):
    return request.param


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_estimator_repr",
        "check_estimator_cloneable",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)
def test_scikit_learns_data_free_checks(estimator, check):
    getattr(estimator_checks, check)(estimator.__name__, estimator())


def test_every_parameter_is_documented(estimator):
    assert all(f"\n{name} : " in estimator.__doc__ for name in estimator().get_params())


def test_history_score_and_predict_are_the_papers_quantities(xp, estimator):
    scan, _ = small_scan(double=True, noise=0.1)
    model = estimator(**SHORT).fit(moved := xp.scan(scan))
    z = to_host(model.reconstruction_)
    residual, _, criterion = oracle.residual_gradient_criterion(
        z, scan.probe, scan.frames, scan.positions
    )
    assert {len(values) for values in model.history_.values()} == {3} == {model.n_iter_}
    assert model.history_["residual"][-1] == pytest.approx(residual)
    assert model.history_["criterion"][-1] == pytest.approx(criterion)
    windows = oracle.windows(scan.positions, scan.frame_shape)
    frames = np.array([abs(np.fft.fft2(scan.probe * z[w])) ** 2 for w in windows])
    assert_close(model.predict(moved), frames, 1e-12)
    misfit = np.sum((frames**0.5 - scan.frames**0.5) ** 2) / scan.frames.sum()
    assert model.score(moved) == pytest.approx(-misfit)


def test_inputs_and_global_state_are_untouched(estimator):
    scan, _ = small_scan(jitter=1)
    scan = scan.with_positions(scan.positions - [1e6, -7e5])
    before, init = copy.deepcopy(scan), np.ones(scan.object_shape, np.complex64)
    random_state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    model = estimator(init=init, max_iter=2).fit(scan)
    assert pickle.dumps(np.random.get_state()) == random_state and (init == 1).all()  # noqa: NPY002
    assert_array_equal(scan.frames, before.frames)
    for name in ("probe", "positions"):
        assert_array_equal(getattr(model, f"{name}_"), getattr(before, name))
        assert not np.shares_memory(getattr(model, f"{name}_"), getattr(scan, name))
    assert_array_equal(model.origin_, before.positions.min(axis=0).round())


def test_motor_offsets_change_nothing():
    near, far = (
        MAGPIE(**SHORT).fit(SCAN.with_positions(SCAN.positions + x)) for x in (0, -123456789)
    )
    assert_array_equal(near.reconstruction_, far.reconstruction_)


@pytest.mark.parametrize(
    "model",
    [
        MAGPIE(
            momentum=0.8, alpha="auto", refine_probe=True, refine_positions=True, n_probe_modes=2
        ),
        RPIE(recycle_phase=True),
        LBFGSRetriever(),
        SurrogateMM(),
        MGOPT(),
    ],
)
def test_a_warm_start_continues_exactly(model):
    whole = clone(model).set_params(**SHORT | {"max_iter": 8}).fit(SCAN)
    parts = clone(model).set_params(**SHORT | {"max_iter": 4, "warm_start": True}).fit(SCAN)
    first, kept = parts.reconstruction_, parts.reconstruction_.copy()
    assert_same_bits(pickle.loads(pickle.dumps(parts)).fit(SCAN), whole)
    assert_same_bits(parts.fit(SCAN), whole)
    assert parts.n_iter_ == len(parts.history_["time"]) == 8
    assert_array_equal(first, kept)


def test_a_warm_start_takes_more_frames_but_not_another_canvas(estimator):
    model = estimator(warm_start=True, **SHORT).fit(SCAN[:15])
    before = model.score(SCAN)
    assert model.fit(SCAN).score(SCAN) > before and len(model.positions_) == 30
    with pytest.raises(ValueError, match="warm_start needs the same object"):
        model.fit(SCAN.with_positions(2 * SCAN.positions))


@pytest.mark.filterwarnings("error")
def test_a_callback_sees_each_epoch_and_can_stop(estimator):
    images = []
    model = estimator(callback=lambda m: images.append(m.reconstruction_) or m.n_iter_ == 3).fit(
        SCAN
    )
    assert model.n_iter_ == len(images) == 3 and not model.converged_
    assert not np.array_equal(images[0], images[2])


def test_running_out_of_epochs_warns_and_verbose_shows_progress(estimator, capsys):
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        estimator(max_iter=2, verbose=1).fit(SCAN)
    assert "2/2" in capsys.readouterr().err


def test_bare_arrays_are_rasters(xp):
    probe = small_probe()
    scan = datasets.simulate(TRUTH[:48, :48], probe, datasets.raster_positions((3, 3), (24, 24)))
    with pytest.warns(DataWarning, match="overlap_ratio=0.5") as caught:
        model = MAGPIE(**SHORT).fit(xp.array(scan.frames), xp.array(probe))
    assert len(caught) == 1
    assert_close(model.reconstruction_, MAGPIE(**SHORT).fit(xp.scan(scan)).reconstruction_, 1e-6)
    frames = xp.array(scan.frames[:6].reshape(2, 3, 24, 24))
    model = MAGPIE(overlap_ratio=0.75, **SHORT).fit(frames, xp.array(probe))
    assert model.reconstruction_.shape == (30, 36) and model.predict(frames).shape == frames.shape
    with pytest.raises(ValueError, match="no square raster"):
        MAGPIE().fit(scan.frames[:6], probe)


@pytest.mark.parametrize(
    "parameters",
    [
        *({"alpha": x} for x in (0, -1, np.nan, "best", None, True)),
        *({"levels": x} for x in (-1, 2.5)),
        *({"max_iter": x} for x in (0, 1.5)),
        *({"tol": x} for x in (-1, "fast")),
        *({"regularization": x} for x in (-1, np.ones(3), np.nan, 1j, "u", lambda w: -w)),
        *({"init": x} for x in (np.ones((3, 3)), np.full(SCAN.object_shape, np.nan))),
        {"momentum": 1},
        {"engine": "gpu"},
        {"engine": "compiled", "batch_size": 4},
        {"n_jobs": 0},
        {"n_probe_modes": 2},
        {"refine_probe": "no"},
        {"overlap_ratio": 1},
        {"callback": 3},
        {"random_state": -1},
    ],
)
def test_bad_parameters_are_named(parameters):
    with pytest.raises((ValueError, TypeError), match=next(iter(parameters))):
        MAGPIE(**parameters).fit(SCAN)


def test_other_mistakes(estimator):
    with pytest.raises(NotFittedError):
        estimator().score(SCAN)
    with pytest.raises(ValueError, match="There is no probe"):
        estimator().fit(SCAN.with_probe(None))
    with pytest.raises(ValueError, match="no counts"):
        estimator().fit(rebuilt(SCAN, frames=0 * SCAN.frames))
    with pytest.raises(ValueError, match="outside the fitted object"):
        estimator(**SHORT).fit(SCAN).score(SCAN.with_positions(SCAN.positions + 50))


@pytest.mark.parametrize(
    "option", ["refine_probe", "refine_positions", "n_probe_modes", "momentum"]
)
@pytest.mark.parametrize("estimator", [LBFGSRetriever, SurrogateMM, MGOPT])
def test_what_an_estimator_lacks_is_refused_by_name(estimator, option):
    with pytest.raises(TypeError, match=option):
        estimator(**{option: 1})


@pytest.mark.parametrize("engine", ["compiled", "array"])
def test_divergence_is_an_error(estimator, engine):
    model = estimator(init=np.full(SCAN.object_shape, 1e30), engine=engine)
    with pytest.raises(FloatingPointError, match="diverged"):
        model.fit(SCAN)
    assert not hasattr(model, "reconstruction_")


def test_a_fitted_magpie_prints_its_levels():
    model = MAGPIE(levels=99, **SHORT).fit(SCAN)
    rows = model.format_levels().splitlines()[1:]
    assert model.n_levels_ == 5 and [row.split()[1] for row in rows] == [
        "24",
        "12",
        "6",
        "3",
        "2",
        "1",
    ]


def test_a_fit_that_gets_worse_says_so():
    scan, truth = small_scan(noise=50)
    with pytest.warns(ConvergenceWarning, match="diverged: its misfit rose"):
        model = MAGPIE(alpha=1e-6, init=truth, random_state=0).fit(scan)
    assert not model.converged_
