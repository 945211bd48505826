import numpy as np
import pytest
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    HalvingGridSearchCV,
    KFold,
    RandomizedSearchCV,
    cross_val_score,
    validation_curve,
)

from magpie_est import MAGPIE
from magpie_est.metrics import magnitude_error
from magpie_est.model_selection import ScanSearchCV, make_truth_scorer
from tests.helpers import run_python, small_scan

SCAN, TRUTH = small_scan(grid=(4, 6))  # as many frames as the probe has rows
MODEL = MAGPIE(max_iter=8, tol=0, random_state=0)
GRID = {"alpha": [100, 0.3]}
FOLDS = KFold(3, shuffle=True, random_state=0)


def check_stock_tools(scan, n_jobs, **parameters):
    model = clone(MODEL).set_params(**parameters)
    options = {"cv": FOLDS, "n_jobs": n_jobs, "error_score": "raise"}
    halving = {"resource": "max_iter", "min_resources": 4, "max_resources": 8, "factor": 2}
    for search in (
        GridSearchCV(model, GRID, **options),
        RandomizedSearchCV(model, GRID, n_iter=2, **options),
        HalvingGridSearchCV(model, GRID, **halving, **options),
    ):
        assert search.fit(scan).best_params_["alpha"] == 0.3
        assert search.predict(scan).shape == scan.shape
    _, curve = validation_curve(
        model, scan, None, param_name="alpha", param_range=[0.01], **options
    )
    np.testing.assert_allclose(cross_val_score(model, scan, **options), curve[0], rtol=1e-5)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_stock_tools(n_jobs):
    check_stock_tools(SCAN, n_jobs)


def test_stock_tools_with_array_api_dispatch(monkeypatch, pytestconfig):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # SciPy reads it on import
    script = """
import array_api_strict as strict, sklearn
from tests.helpers import Backend
from tests.test_model_selection import SCAN, check_stock_tools
sklearn.set_config(array_api_dispatch=True)
check_stock_tools(SCAN, 2)
check_stock_tools(Backend(strict, strict.Device("device1")).scan(SCAN[:6]), None, batch_size=6)
"""
    done = run_python("-c", script, cwd=pytestconfig.rootpath)
    assert done.returncode == 0, done.stderr


def test_scan_search_takes_a_probe_and_shuffles(xp):
    search = ScanSearchCV(MAGPIE(max_iter=2, tol=0, random_state=0), {"alpha": [0.3]}, cv=3)
    search.fit(xp.array(SCAN.frames), xp.array(SCAN.probe), positions=SCAN.positions)
    scan = xp.scan(SCAN).with_positions(SCAN.positions)
    assert search.best_score_ == pytest.approx(
        cross_val_score(search.best_estimator_, scan, cv=FOLDS).mean()
    )
    assert search.cv == 3


def test_scan_search_hides_no_failure():
    with pytest.raises(ValueError, match="alpha must be"):
        ScanSearchCV(MODEL, {"alpha": [0.1, -1]}).fit(SCAN)
    with pytest.raises(ValueError, match="truth"):
        ScanSearchCV(MODEL, GRID, scoring=make_truth_scorer(TRUTH[1:])).fit(SCAN)
    with pytest.raises(ValueError, match="not finite"):
        ScanSearchCV(MODEL, GRID, scoring=lambda *_: np.nan).fit(SCAN)


@pytest.mark.parametrize("metric", ["magnitude", "complex"])
def test_scoring_against_the_truth(metric):
    search = ScanSearchCV(
        MODEL, GRID, scoring=make_truth_scorer(TRUTH, metric=metric), n_jobs=2
    ).fit(SCAN)
    assert search.best_params_ == {"alpha": 0.3}
    if metric == "magnitude":
        assert search.score(SCAN) == -magnitude_error(search.best_estimator_.reconstruction_, TRUTH)


def test_the_dask_example(pytestconfig):
    pytest.importorskip("distributed")
    done = run_python(pytestconfig.rootpath / "examples" / "dask_search.py")
    assert done.returncode == 0 and "best alpha: 0.0" in done.stdout, done.stderr
    assert "tasks on the cluster: 0" not in done.stdout


def test_scikit_learns_own_names_for_the_arguments():
    scan, model = small_scan()[0], MAGPIE(max_iter=2, tol=0, random_state=0)
    expected = model.fit(scan).score(scan)
    assert model.fit(scan, y=None).score(scan) == model.fit(X=scan).score(X=scan) == expected
    search = ScanSearchCV(model, {"alpha": [0.1, 1]}, cv=GroupKFold(2))
    assert search.fit(scan, groups=np.arange(len(scan)) % 2).n_splits_ == 2
