"""Accuracy on the paper's inputs and on measured scans. `pytest -s` prints the figures."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV, KFold

from magpie_est import MAGPIE, RPIE, find_orientation, load_result
from magpie_est.cli import main
from magpie_est.metrics import magnitude_error
from magpie_est.scan.scan import ORIENTATIONS
from tests.helpers import slow

ALPHAS = [0.001, 0.003, 0.01, 0.03, 0.1, 0.3]
# Epochs to tol and the error there for rPIE, then MAGPIE, from an independent implementation.
REFERENCE = [
    (("photo", 0.5, 0.05), 0.01, 1e-4, (217, 93.3), (130, 42.4)),
    (("photo", 0.5, 0.05), 0.025, 1e-4, (117, 135.9), (62, 68.7)),
    (("photo", 0.5, 0.4), 0.025, 1e-4, (214, 121.2), (179, 54.3)),
    (("photo", 0.25, 0.05), 0.008, 1e-5, (489, 129.1), (275, 58.6)),
    (("photo", 0.75, 0.05), 0.04, 1e-4, (300, 73.0), (217, 29.4)),
    (("circuit", 0.5, 0.05), 0.03, 3e-5, (193, 31.4), (99, 10.3)),
    (("circuit", 0.75, 0.05), 0.06, 6e-5, (69, 10.1), (34, 3.6)),
]


def mean_of_three_seeds(paper_problem, problem, model):
    results = []
    for seed in range(3):
        scan, truth = paper_problem(*problem, seed=seed)
        model.set_params(random_state=seed, max_iter=1000).fit(scan)
        results.append((model.n_iter_, magnitude_error(model.reconstruction_, truth)))
    print(problem, model, np.mean(results, axis=0).round(1))
    return np.mean(results, axis=0)


def true_error(scan, truth, alpha):
    model = MAGPIE(alpha=alpha, max_iter=50, tol=0, random_state=0).fit(scan)
    return magnitude_error(model.reconstruction_, truth)


@pytest.mark.parametrize("row", [0, *slow(*range(1, len(REFERENCE)))])
def test_the_reference_table(paper_problem, row):
    problem, alpha, tol, *expected = REFERENCE[row]
    for estimator, (epochs, error) in zip((RPIE, MAGPIE), expected, strict=True):
        ours = mean_of_three_seeds(paper_problem, problem, estimator(alpha=alpha, tol=tol))
        assert ours[0] == pytest.approx(epochs, rel=0.15)
        assert ours[1] == pytest.approx(error, rel=0.08 if row else 0.05)


@pytest.mark.slow
def test_momentum_needs_a_third_of_the_epochs(paper_problem):
    plain, fast = (
        mean_of_three_seeds(paper_problem, REFERENCE[0][0], MAGPIE(tol=1e-4, momentum=m))
        for m in (0, 0.8)
    )
    assert fast[0] <= plain[0] / 3 and fast[1] == pytest.approx(plain[1], rel=0.03)


@pytest.mark.filterwarnings("ignore:Assuming a raster")
@pytest.mark.parametrize("scale", [*slow(1), 1e3])
def test_the_headline_call(paper_problem, scale):
    scan, truth = paper_problem()
    model = MAGPIE(levels=7, alpha=0.01, random_state=0).fit(
        scan.frames * scale**2, scan.probe * scale
    )
    error = magnitude_error(model.reconstruction_, truth)
    print(f"scale {scale}: {model.n_iter_} epochs, error {error:.1f}")
    assert model.converged_ and error <= 46


@pytest.mark.slow
def test_a_stock_grid_search_finds_alpha(paper_problem):
    scan, truth = paper_problem()
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(
        MAGPIE(max_iter=50, tol=0, random_state=0), {"alpha": ALPHAS}, cv=folds
    ).fit(scan)
    errors = [true_error(scan, truth, alpha) for alpha in ALPHAS]
    print(search.best_params_, np.round(errors, 1))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert errors[search.best_index_] <= 1.15 * min(errors)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.05, 2])
def test_auto_alpha(paper_problem, noise):
    auto, *grid = (true_error(*paper_problem(noise=noise), alpha) for alpha in ["auto", *ALPHAS])
    print(f"noise {noise}: auto {auto:.1f}, grid's best {min(grid):.1f}")
    assert auto <= 1.15 * min(grid)


@pytest.mark.parametrize(
    ("parameters", "limit"),
    [
        ({"alpha": 1, "max_iter": 20}, 0.0145),
        pytest.param({"alpha": "auto", "max_iter": 20}, 0.0145, marks=pytest.mark.slow),
        pytest.param(
            {"alpha": 1, "max_iter": 30, "n_probe_modes": 3, "refine_positions": True},
            0.0100,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_star(star, parameters, limit):
    misfit = -MAGPIE(refine_probe=True, random_state=0, **parameters).fit(star).score(star)
    print(parameters, f"misfit {misfit:.4f}")
    assert misfit <= limit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "flags", "limit"),
    [
        ("siemens_star/*.npz", [], 0.0145),
        ("p25*/*.cxi", ["--near-field", "--focus-distance", "3.65e-3"], 0.008),
    ],
)
def test_one_command(data_folder, tmp_path, pattern, flags, limit):
    (path,) = data_folder.glob(pattern)
    assert main(["reconstruct", str(path), "-o", str(tmp_path / "out.h5"), *flags]) == 0
    assert load_result(tmp_path / "out.h5").history_["misfit"][-1] <= limit


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_every_orientation_of_the_star_is_recovered(star, orientation):
    np.testing.assert_array_equal(
        find_orientation(star.oriented(orientation)).positions, star.positions
    )
