"""What the public calls say of themselves, and how they answer when they are misused."""

import copy
import inspect
import pickle
from dataclasses import fields

import array_api_strict
import numpy as np
import pytest
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import magpie_est
from magpie_est import MAGPIE, Scan, load_scan, metrics, plotting, reconstruct
from magpie_est.estimators import ESTIMATORS
from magpie_est.model_selection import ScanSearchCV
from magpie_est.pipeline.job import Job
from magpie_est.pipeline.options import UNSET, Options, keywords
from tests.helpers import assert_same_bits, small_scan

SCAN, TRUTH = small_scan()
MODEL = MAGPIE(max_iter=3, tol=0, random_state=0)
FOLDS = KFold(2, shuffle=True, random_state=0)


@pytest.fixture(params=[False, True], ids=["plain", "routed"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


def pipeline(model):
    return Pipeline([("same", FunctionTransformer()), ("solver", model)])


def test_a_score_that_fails_raises_whoever_has_called_it():
    # Bare frames do not say where a fold of them was taken.
    model = clone(MODEL).set_params(overlap_ratio=0.8, refine_probe=True)
    frames, split = SCAN.frames[:13], [(np.arange(9), np.arange(9, 13))]
    with pytest.raises(ValueError, match=r"^data has other frames"):
        cross_val_score(model, frames, cv=split, error_score="raise")
    with pytest.warns(UserWarning, match="(?s)Scoring failed.*data has other frames"):
        assert cross_val_score(model, frames, cv=split, error_score=-7.0) == [-7.0]


def test_searches_work_with_and_without_metadata_routing(routing):
    expected = [
        clone(MODEL).fit(SCAN[train]).score(SCAN[test]) for train, test in FOLDS.split(SCAN)
    ]
    for model, name in ((MODEL, "alpha"), (pipeline(MODEL), "solver__alpha")):
        scores = cross_val_score(model, SCAN, cv=FOLDS, error_score="raise")
        assert scores.tolist() == expected
        search = ScanSearchCV(model, {name: [0.01]}, cv=2).fit(SCAN)
        assert search.best_score_ == np.mean(expected) and search.score(SCAN) < 0
    grouped = ScanSearchCV(MODEL, {"alpha": [1]}, cv=GroupKFold(2))
    assert grouped.fit(SCAN, groups=np.arange(len(SCAN)) % 2).n_splits_ == 2


def test_a_pipeline_hands_on_a_probe_by_name(routing):
    model = clone(MODEL).set_fit_request(probe=True) if routing else clone(MODEL)
    named = {"probe" if routing else "solver__probe": SCAN.probe}
    fitted = pipeline(model).fit(SCAN.with_probe(None), **named)
    assert_same_bits(fitted[-1], clone(MODEL).fit(SCAN))


def test_a_search_of_a_pipeline_takes_its_raster_from_the_last_step():
    scan, _ = magpie_est.datasets.make_scan(object_size=32, frame_size=16, overlap_ratio=0.75)
    model = pipeline(clone(MODEL).set_params(overlap_ratio=0.75))
    search = ScanSearchCV(model, {"solver__alpha": [1]}, cv=2).fit(scan.frames, scan.probe)
    assert search.best_estimator_[-1].reconstruction_.shape == (32, 32)


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
def test_a_result_of_reconstruct_says_that_its_parameters_do_not_repeat_it(recwarn):
    model = reconstruct(SCAN[:12], max_iter=2, tol=0, effort="quick", skip="all")
    recwarn.clear()
    copy.deepcopy(model).set_params(warm_start=True).fit(SCAN[:12])
    clone(clone(MODEL).fit(SCAN))
    assert not [x for x in recwarn if "will not repeat" in str(x.message)]
    with pytest.warns(UserWarning, match="A clone has only its parameters") as caught:
        clone(model)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="A new fit has only its parameters") as caught:
        model.fit(SCAN[:12])
    assert caught[0].filename == __file__


def test_the_signature_of_reconstruct_has_every_keyword_with_its_type():
    """A new argument of `load_scan`, `MAGPIE` or `Options` needs a line in `pipeline/run.py`."""
    loading, fitting, own = keywords()
    parameters = inspect.signature(reconstruct).parameters.values()
    shown = {x.name: x for x in parameters if x.kind is x.KEYWORD_ONLY}
    assert set(shown) == loading | fitting | own
    assert all(x.default is UNSET for x in shown.values())
    for owner, names in ((load_scan, loading), (MAGPIE, fitting)):
        theirs = inspect.signature(owner).parameters
        assert {n: shown[n].annotation for n in names} == {n: theirs[n].annotation for n in names}
    assert not [name for name in own if name not in reconstruct.__doc__]


@pytest.mark.parametrize("estimator", ESTIMATORS.values())
def test_every_fitted_attribute_is_declared_for_type_checkers(estimator):
    """`tests/typed_usage.py` has what mypy must accept and refuse."""
    model = estimator(max_iter=1, tol=0).fit(SCAN)
    undeclared = set(vars(model)) - {x.name for x in fields(estimator)} - set(dir(estimator))
    assert not [name for name in undeclared if not name.startswith("_")]


@pytest.mark.parametrize(
    "call",
    [
        *(getattr(plotting, f"plot_{x}") for x in ("summary", "object", "probe", "convergence")),
        *(plotting.plot_slices, plotting.plot_weights, metrics.lit_area),
        lambda x: metrics.residual(x, SCAN),
        lambda x: magpie_est.estimate_resolution(x, SCAN),
        lambda x: magpie_est.save_result(x, "never.h5"),
        lambda x: magpie_est.export_tiff(x, "never.tif"),
        lambda x: magpie_est.export_probe(x, "never.tif"),
        lambda x: reconstruct(SCAN, resume=x),
    ],
)
def test_what_is_no_estimator_is_refused_with_what_to_do(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    search = GridSearchCV(MODEL, {})
    search.best_estimator_ = MODEL
    for wrong, advice in (
        (SCAN, "plot_scan"),
        (TRUTH, "ForwardModel"),
        (search, "best_estimator_"),
    ):
        with pytest.raises(TypeError, match=f"Expected an estimator.*{advice}"):
            call(wrong)


def test_a_priors_name_is_not_taken_for_a_file():
    with pytest.raises(ValueError, match=r"regularization must be .* use prior="):
        MAGPIE(regularization="tv").fit(SCAN)


def test_an_array_library_that_is_too_old_is_told_so():
    frames = array_api_strict.asarray(SCAN.frames)
    too_old = array_api_strict.ArrayAPIStrictFlags(api_version="2023.12")
    with too_old, pytest.raises(TypeError, match=r"version 2023\.12 .* 2024\.12 or later"):
        Scan(frames, SCAN.positions)


def test_a_record_from_another_rank_does_not_have_the_scan_descanned_again():
    job = Job.of(SCAN, Options()).noting(descan=0.05 * np.eye(2))
    descanned = job.cleaned
    broadcast = pickle.loads(pickle.dumps(job.record))  # as mpi4py sends it
    assert job.changed(record=broadcast).cleaned is descanned
    assert job.noting(descan=0.06 * np.eye(2)).cleaned is not descanned


def test_positions_that_are_moved_off_the_object_are_refused():
    model = MAGPIE(max_iter=1, tol=0).fit(SCAN)
    with pytest.raises(ValueError, match="off the fitted object"):
        model.positions_ = model.positions_ + 50
