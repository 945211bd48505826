"""Whatever is written to a fitted array becomes part of the model."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from magpie_est import (
    MAGPIE,
    MGOPT,
    RPIE,
    ForwardModel,
    LBFGSRetriever,
    SurrogateMM,
    load_result,
    metrics,
    save_result,
)
from magpie_est.arrays import running_on
from tests.helpers import FAR_FIELD, assert_close, assert_same_bits, rebuilt, small_scan

SCAN, TRUTH = small_scan()
SHORT = {"max_iter": 3, "tol": 0, "random_state": 0}
EVERY_ESTIMATOR = pytest.mark.parametrize(
    "model", [MAGPIE(), RPIE(engine="array"), LBFGSRetriever(), SurrogateMM(), MGOPT()], ids=repr
)


def assign(model):
    model.reconstruction_ = TRUTH


def write_in_place(model):
    model.reconstruction_[...] = TRUTH


@pytest.mark.parametrize("edit", [assign, write_in_place])
def test_an_edit_is_scored_saved_and_continued(edit, tmp_path):
    model = MAGPIE(alpha=1, momentum=0.8, warm_start=True, **SHORT).fit(SCAN)
    assert model.reconstruction_.shape == TRUTH.shape and model.score(SCAN) < -1e-4
    model = pickle.loads(pickle.dumps(model))
    edit(model)
    save_result(model, tmp_path / "edited.h5")
    assert_array_equal(load_result(tmp_path / "edited.h5").reconstruction_, TRUTH)
    assert_array_equal(model.slices_[0], TRUTH)
    assert model.score(SCAN) > -1e-10
    assert_close(model.fit(SCAN).reconstruction_, TRUTH, 1e-4)  # momentum would carry it away


@EVERY_ESTIMATOR
@pytest.mark.parametrize("edit", [assign, write_in_place])
def test_a_fit_goes_on_from_what_its_callback_writes(model, edit):
    def callback(model):
        if model.n_iter_ == 1:
            edit(model)

    model = clone(model).set_params(callback=callback, **SHORT).fit(SCAN)
    assert model.history_["misfit"][0] > 1e-4 and model.history_["misfit"][-1] < 1e-8


@EVERY_ESTIMATOR
def test_the_last_epochs_edit_is_kept_and_measured(model):
    model = clone(model).set_params(callback=assign, **SHORT | {"max_iter": 1}).fit(SCAN)
    assert_array_equal(model.reconstruction_, TRUTH)
    assert model.history_["misfit"][-1] < 1e-10


def test_a_callback_can_replace_the_probe():
    def callback(model):
        model.probe_[...] = SCAN.probe

    settings = SHORT | {"alpha": 1, "max_iter": 10}
    wrong = SCAN.with_probe(SCAN.probe.T)
    mended, unmended = (MAGPIE(callback=x, **settings).fit(wrong) for x in (callback, None))
    assert mended.history_["misfit"][-2] < 0.3 * unmended.history_["misfit"][-2]


def test_a_callback_that_only_looks_changes_nothing():
    model = MAGPIE(momentum=0.8, refine_probe=True, refine_positions=True, **SHORT)
    seen = []
    watched = clone(model).set_params(
        callback=lambda m: seen.append((m.reconstruction_, m.slices_, m.probe_, m.positions_))
    )
    assert_same_bits(watched.fit(SCAN), model.fit(SCAN))


def test_every_fitted_array_can_be_written_to(tmp_path):
    frames = np.fft.fftshift(SCAN.frames + 1, (1, 2))
    scan = rebuilt(SCAN, frames=frames, dc="center", geometry=FAR_FIELD)
    rich = {"refine_gains": True, "refine_background": True, "n_probe_variations": 1}
    fitted = MAGPIE(refine_probe=True, n_slices=2, slice_spacing=1e-6, **rich, **SHORT)
    fitted.set_params(max_iter=12).fit(scan)  # the variations join in late
    names = "reconstruction_ slices_ probe_ positions_ gains_ background_"
    for name in (*names.split(), "probe_variations_", "probe_weights_"):
        model = copy.deepcopy(fitted)
        product, array = model.reconstruction_.copy(), getattr(model, name)
        array *= np.linspace(0.8, 0.9, array.size).reshape(array.shape)
        assert model.score(scan) != fitted.score(scan), name
        save_result(model, tmp_path / name)
        assert_close(getattr(load_result(tmp_path / name), name), array, 1e-6)
        assert_close(model.slices_.prod(axis=0), model.reconstruction_, 1e-6)
        assert np.array_equal(product, model.reconstruction_) != (name in names.split()[:2])


def test_an_edit_works_in_every_library(xp):
    scan = xp.scan(SCAN)
    model = RPIE(batch_size=30, **SHORT).fit(scan)
    with running_on(scan):
        model.reconstruction_ = model.reconstruction_ * 2
    expected = ForwardModel(scan).loss(model.reconstruction_)
    assert metrics.residual(model, scan) == pytest.approx(expected)


def test_an_edit_reaches_the_next_partial_fit():
    model = MAGPIE(alpha=1, **SHORT).partial_fit(SCAN)
    (top, left), (height, width) = model.origin_, model.reconstruction_.shape
    model.reconstruction_ = known = TRUTH[top : top + height, left : left + width]
    assert_close(model.partial_fit(SCAN[:5]).reconstruction_, known, 1e-4)


def test_a_warm_start_says_that_a_fixed_probe_is_the_scans():
    model = MAGPIE(warm_start=True, **SHORT).fit(SCAN)
    model.probe_ = 2 * model.probe_
    with pytest.warns(UserWarning, match="is taken from the scan"):
        model.fit(SCAN)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("reconstruction_", TRUTH[1:], "must keep its shape"),
        ("reconstruction_", TRUTH * np.nan, "must be finite"),
        ("positions_", SCAN.positions * 1j, "must be real"),
        ("gains_", np.ones(len(SCAN)), "has no gains_"),
    ],
)
def test_an_impossible_edit_is_refused_and_changes_nothing(name, value, message):
    model = MAGPIE(**SHORT).fit(SCAN)
    score = model.score(SCAN)
    with pytest.raises((TypeError, ValueError), match=message):
        setattr(model, name, value)
    assert model.score(SCAN) == score
