"""The start, the schedule, the stop, and what a fit says when it fails."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from magpie_est import MAGPIE, RPIE, Scan, datasets, metrics
from magpie_est.scan.lazy import LazyFrames
from tests.faults import Experiment
from tests.helpers import NEAR_FIELD, assert_close, rebuilt, small_scan

AUTO = {"alpha": "auto", "init": "auto", "refine_probe": True, "momentum": 0.8, "random_state": 0}


@pytest.fixture(scope="module")
def dome():
    e = Experiment()
    y, x = (np.indices(e.truth.shape) - 56) / 34
    e.truth, e.probe = e.truth * np.exp(-7j * (y * y + x * x)), e.beam
    return e, e.scan()


def test_the_dpc_start_finds_a_strong_phase_at_once(dome):
    e, scan = dome
    flat, dpc = (e.error(RPIE(alpha=1, init=x, max_iter=3, tol=0).fit(scan)) for x in (None, "dpc"))
    assert dpc < 0.2 < 0.5 < flat


def test_the_dpc_start_takes_masks_streams_and_any_probe_scale(dome):
    e, scan = dome
    model = RPIE(alpha=1, init="dpc", max_iter=2, tol=0, random_state=0)
    expected = model.fit(scan).reconstruction_
    streamed = rebuilt(scan, frames=LazyFrames.of(scan.frames), probe=100 * scan.probe)
    assert_close(100 * model.fit(streamed).reconstruction_, expected, 1e-2)
    valid = np.arange(36) != np.array([[15], [21]]).repeat(18, axis=0)
    assert e.error(model.fit(rebuilt(scan, valid=valid))) < 0.3


@pytest.mark.parametrize("step", [5, 20])
def test_the_dpc_start_does_not_take_absorption_for_phase(step):
    truth = datasets.photo_object((224, 224))
    positions = step * np.indices((150 // step,) * 2).reshape(2, -1).T
    scan = datasets.simulate(truth, datasets.zone_plate((64, 64)), positions)
    flat, dpc = (
        RPIE(alpha=0.3, init=x, max_iter=3, tol=0, random_state=0).fit(scan) for x in (None, "dpc")
    )
    lit = metrics.lit_area(flat, 0.5)
    assert metrics.image_error(dpc.reconstruction_, truth, lit) < 1.3 * metrics.image_error(
        flat.reconstruction_, truth, lit
    )


def test_a_miscentred_beam_leaves_no_ramp_if_the_probe_is_refined():
    e = Experiment()
    scan = e.scan()
    moved = rebuilt(scan, frames=np.roll(scan.frames, (1, -1), axis=(1, 2)), probe=e.beam)
    model = MAGPIE(**AUTO).fit(moved)
    ratio = (e.placed(model, model.reconstruction_) / e.truth)[e.inside]
    assert e.error(model) < 0.1 and abs(ratio.mean()) > 0.9 * abs(ratio).mean()


def test_the_near_field_has_no_dpc():
    scan, _ = small_scan(geometry=NEAR_FIELD)
    with pytest.raises(ValueError, match="far field only"):
        MAGPIE(init="dpc").fit(scan)
    assert MAGPIE(init="auto", alpha=1, max_iter=5, tol=0).fit(scan).history_["misfit"][-1] < 0.01


def test_the_schedule_calms_and_stops_when_the_image_is_done():
    e = Experiment()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = MAGPIE(**AUTO).fit(scan := e.scan())
    alphas, error = model.history_["alpha"], e.error(model)
    assert model.converged_ and alphas == sorted(alphas) and alphas[0] <= 1 < 8 <= alphas[-1]
    constant = MAGPIE(**AUTO | {"alpha": alphas[0], "max_iter": len(alphas), "tol": 0}).fit(scan)
    assert error < 0.07 and error < 0.95 * e.error(constant)
    model.set_params(warm_start=True, tol=0, max_iter=4 * model.n_iter_).fit(scan)
    assert e.error(model) == pytest.approx(error, rel=0.1)


def test_an_exact_fit_stops_at_once():
    scan, truth = small_scan(double=True)
    assert MAGPIE(alpha=1, init=truth).fit(scan).n_iter_ == 1


def test_a_fit_that_stalls_far_from_the_data_says_so():
    e = Experiment()
    e.given, e.probe = e.true[:, ::-1], e.beam
    with pytest.warns(ConvergenceWarning, match="Raise alpha"):
        assert not MAGPIE(alpha=1).fit(e.scan()).converged_


def test_a_progress_bar_writes_little_to_a_log(capsys):
    MAGPIE(max_iter=300, tol=0, verbose=1).fit(small_scan()[0])
    log = capsys.readouterr().err
    assert 1 <= log.count("\n") <= 3
    assert "\r" not in log


def test_a_stock_search_that_cannot_score_is_told_why():
    scan, _ = datasets.make_scan(object_size=64, frame_size=16)
    search = GridSearchCV(MAGPIE(max_iter=1, tol=0), {"alpha": [0.1, 1]}, cv=2, error_score="raise")
    with pytest.raises(ValueError, match="Pass positions= or a Scan"):
        search.fit(scan.frames, probe=scan.probe, positions=scan.positions)


def test_a_result_starts_a_new_fit():
    e = Experiment()
    e.given = e.true + e.rng.normal(0, 0.7, e.true.shape)
    first = MAGPIE(**AUTO, refine_positions=True, max_iter=30, tol=0).fit(scan := e.scan())
    again = MAGPIE(alpha=3, init=first.reconstruction_, max_iter=1, tol=0).fit(
        scan.with_result(first)
    )
    assert isinstance(scan, Scan) and again.origin_ == first.origin_
    assert again.history_["misfit"][-1] < 1.2 * first.history_["misfit"][-1]
