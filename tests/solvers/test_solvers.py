import numpy as np
import pytest
from scipy.optimize import minimize

from magpie_est import MAGPIE, MGOPT, RPIE, LBFGSRetriever, Scan, SurrogateMM, datasets
from magpie_est.metrics import magnitude_error
from magpie_est.solvers.lbfgs import two_loop
from tests import oracle
from tests.helpers import assert_close, random_complex, rebuilt, small_scan


def test_lbfgs_keeps_pace_with_scipy(xp):
    scan, _ = small_scan(double=True, noise=0.01)

    def objective(x):
        z = x.view(complex).reshape(scan.object_shape)
        value, gradient, _ = oracle.residual_gradient_criterion(
            z, scan.probe, scan.frames, scan.positions
        )
        return value, gradient.ravel().view(float)

    theirs, start = [], np.ones(scan.object_shape, complex).ravel().view(float)
    options = {"maxcor": 5, "maxiter": 30, "ftol": 0, "gtol": 0}
    minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        options=options,
        callback=lambda x: theirs.append(objective(x)[0]),
    )
    ours = LBFGSRetriever(max_iter=30, tol=0).fit(xp.scan(scan)).history_["residual"]
    assert (np.diff(ours) < 0).all()
    np.testing.assert_allclose(ours, theirs, rtol=0.05)


def test_the_lbfgs_direction_meets_the_secant_condition():
    steps = list(random_complex(np.random.default_rng(0), (3, 4, 5)))
    changes = [s * np.arange(1, 6) for s in steps]
    assert_close(-two_loop(changes[-1], steps, changes), steps[-1], 1e-13)


@pytest.mark.parametrize("estimator", [LBFGSRetriever, SurrogateMM, MGOPT, MAGPIE])
def test_a_perfect_start_stays_and_converges(estimator):
    scan = Scan(np.pad([[[256.0]]], [(0, 0), (0, 3), (0, 3)]), [[0, 0]], probe=np.ones((4, 4)))
    model = estimator().fit(scan)
    assert model.converged_
    assert_close(model.reconstruction_, np.ones((4, 4)), 1e-14)


def test_coarse_grids_help_mgopt_and_magpie():
    scan, truth = datasets.make_scan(object_size=192, frame_size=48, random_state=0)
    for estimator in (MGOPT, MAGPIE):
        flat, deep = (
            estimator(levels=n, max_iter=20, tol=0, random_state=0).fit(scan) for n in (0, None)
        )
        assert magnitude_error(deep.reconstruction_, truth) < 0.8 * magnitude_error(
            flat.reconstruction_, truth
        )


def test_momentum_follows_its_formula():
    scan, _ = small_scan(double=True)
    settings = {"alpha": 1, "tol": 0, "random_state": 0}
    plain = RPIE(max_iter=1, warm_start=True, **settings)
    previous = None
    for t in range(1, 6):
        z = plain.fit(scan).reconstruction_.copy()
        if previous is not None:
            plain.reconstruction_ += min(0.45, (t - 1) / (t + 2)) * (z - previous)
        previous = z
    assert_close(RPIE(max_iter=5, momentum=0.45, **settings).fit(scan).reconstruction_, z, 1e-12)


@pytest.mark.parametrize("refine_probe", [False, True])
def test_even_extreme_momentum_does_not_ruin_a_noisy_fit(refine_probe):
    scan, _ = small_scan(grid=(8, 8), noise=50)
    settings = {
        "alpha": 0.5,
        "max_iter": 150,
        "tol": 0,
        "random_state": 0,
        "refine_probe": refine_probe,
    }
    plain, fast = (-MAGPIE(momentum=m, **settings).fit(scan).score(scan) for m in (0, 0.99))
    assert fast < 1.15 * plain


def test_a_numeric_tol_stops_at_the_first_epoch_that_meets_the_criterion():
    scan, _ = small_scan(double=True)
    exact = []

    def record(model):
        z = model.reconstruction_
        exact.append(
            oracle.residual_gradient_criterion(z, scan.probe, scan.frames, scan.positions)[2]
        )

    model = MAGPIE(alpha=0.1, tol=2e-3, callback=record, random_state=0).fit(scan)
    assert model.converged_ and exact[-1] < 2e-3 <= min(exact[:-1])
    assert model.history_["criterion"][-1] == pytest.approx(exact[-1])
    assert not all(model.history_["exact"])


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**20])
@pytest.mark.parametrize("estimator", [MAGPIE, LBFGSRetriever])
def test_auto_tol_ignores_the_scale_of_the_data(estimator, scale):
    scan, _ = small_scan(noise=5)
    scaled = rebuilt(scan, frames=scan.frames * scale**2, probe=scan.probe * scale)
    step = {"alpha": 1} if estimator is MAGPIE else {}  # the default is unstable here, and says so
    plain, other = (estimator(random_state=0, **step).fit(s) for s in (scan, scaled))
    assert plain.converged_ and other.n_iter_ == plain.n_iter_
    assert_close(other.reconstruction_, plain.reconstruction_, 1e-3)


@pytest.mark.parametrize("noise", [0.2, 2])
def test_auto_tol_stops_near_the_best_image(noise):
    scan, truth = datasets.make_scan(object_size=256, frame_size=64, noise=noise, random_state=0)
    errors = []
    MAGPIE(
        tol=0,
        max_iter=400,
        random_state=0,
        callback=lambda m: errors.append(magnitude_error(m.reconstruction_, truth)),
    ).fit(scan)
    assert errors[MAGPIE(random_state=0).fit(scan).n_iter_ - 1] < 1.15 * min(errors)
