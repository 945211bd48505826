"""Tuning with scikit-learn. Its own searches take a `Scan` as they are."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline

from .arrays import Array
from .estimators.inputs import as_scan, taking_x
from .metrics import complex_error, lit_area, magnitude_error
from .scan import Scan

__all__ = ["ScanSearchCV", "make_truth_scorer"]


def _overlap_ratio(estimator: object) -> float | None:
    """That of the estimator, or of the one at the end of a pipeline."""
    if isinstance(estimator, Pipeline):
        return _overlap_ratio(estimator[-1])
    return getattr(estimator, "overlap_ratio", None)


class ScanSearchCV(GridSearchCV):
    """A `GridSearchCV` that takes ``fit(data, probe)``, shuffles its folds and hides no failure.

    Parameters
    ----------
    estimator, param_grid, scoring, n_jobs, refit, verbose, return_train_score
        As in `sklearn.model_selection.GridSearchCV`. The steps of a `Pipeline` get a `Scan`.
    cv : int or splitter, default 5
        A number of shuffled folds. Unshuffled ones would hold out whole bands of a raster.
    random_state : int or None, default 0
        Seeds the shuffle.

    Examples
    --------
    >>> from magpie_est import MAGPIE
    >>> from magpie_est.datasets import make_scan
    >>> scan, _ = make_scan(object_size=96, frame_size=32, random_state=0)
    >>> model = MAGPIE(max_iter=10, tol=0, overlap_ratio=0.5)
    >>> ScanSearchCV(model, {"alpha": [0.01, 1]}).fit(scan.frames, scan.probe).best_params_
    {'alpha': 0.01}
    """

    cv: Any
    best_estimator_: Any  # of the class of `estimator`
    best_params_: dict[str, Any]
    best_score_: float
    cv_results_: dict[str, Any]

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        cv: Any = 5,
        verbose: int = 0,
        return_train_score: bool = False,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            estimator,
            param_grid,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            error_score="raise",
            return_train_score=return_train_score,
        )
        self.random_state = random_state

    @taking_x
    def fit(
        self,
        data: Scan | Array,
        probe: Array | None = None,
        *,
        positions: Array | None = None,
        groups: ArrayLike | None = None,
        y: None = None,
    ) -> Self:
        """Run the search. `groups` go to `cv`; the rest is as in the estimator's `fit`."""
        scan = as_scan(data, probe, positions, _overlap_ratio(self.estimator))
        metadata = {} if groups is None else {"groups": groups}  # routing refuses an empty one
        given = self.cv
        if given is None or isinstance(given, Integral):
            self.cv = KFold(given or 5, shuffle=True, random_state=self.random_state)
        try:
            super().fit(scan, **metadata)
        finally:
            self.cv = given
        for name, scores in self.cv_results_.items():
            if name.startswith("mean_test_") and not np.isfinite(scores).all():
                raise ValueError(f"{name} is not finite for some candidates. Check scoring.")
        return self


def _score_against(truth: Array, metric: str, model: Any, data: Any, y: Any = None) -> float:
    if metric == "magnitude":
        return -magnitude_error(model.reconstruction_, truth)
    return -complex_error(model.reconstruction_, truth, lit_area(model))


def make_truth_scorer(truth: Array, *, metric: str = "magnitude") -> Callable[..., float]:
    """A value for ``scoring=`` that gives minus the error against a known object.

    Parameters
    ----------
    truth : array, shaped like the scan's object
    metric : {"magnitude", "complex"}, default "magnitude"
        The paper's error, or `magpie_est.metrics.complex_error` over the lit area.

    Returns
    -------
    callable
    """
    if metric not in ("magnitude", "complex"):
        raise ValueError(f"metric must be 'magnitude' or 'complex'; got {metric!r}.")
    return partial(_score_against, truth, metric)
