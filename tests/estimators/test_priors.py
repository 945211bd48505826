"""The priors as functions of an image, and as parts of a fit."""

import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from magpie_est import MAGPIE, RPIE, datasets, load_result, metrics, save_result
from magpie_est.arrays import to_host
from magpie_est.priors import Smoothness, TotalVariation, compiled, flux
from tests.helpers import FAR_FIELD, assert_close, assert_same_bits, random_complex, small_scan

SCAN, _ = small_scan(noise=1)
SHORT = {"max_iter": 3, "tol": 0, "random_state": 0}
IMAGE = random_complex(np.random.default_rng(0), (7, 9))


@pytest.fixture(params=[TotalVariation, Smoothness])
def prior(request):
    return request.param


def objective(prior, x, z):
    down = np.diff(x, axis=0, append=x[-1:])
    across = np.diff(x, axis=1, append=x[:, -1:])
    squares = abs(down) ** 2 + abs(across) ** 2
    penalty = np.sqrt(squares) if isinstance(prior, TotalVariation) else squares / 2
    return np.sum(abs(x - z) ** 2) / 2 + prior.weight * penalty.sum()


def test_many_steps_reach_the_minimiser(prior):
    converged = prior(weight=0.7, n_iter=1000)
    best, rng = converged(IMAGE), np.random.default_rng(1)
    least = objective(converged, best, IMAGE)
    others = [prior(weight=weight, n_iter=1000)(IMAGE) for weight in (0.69, 0.71)]
    others += [best + 1e-3 * random_complex(rng, IMAGE.shape) for _ in range(50)]
    assert all(least < objective(converged, other, IMAGE) for other in others)
    few = prior(weight=0.7)(IMAGE)
    assert least < objective(converged, few, IMAGE) < objective(converged, IMAGE, IMAGE)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (5, 1), (2, 16), (9, 17), (21, 40)])
@pytest.mark.parametrize("n_iter", [1, 3, 8])
def test_the_compiled_pass_is_the_plain_iteration(shape, n_iter):
    image = random_complex(np.random.default_rng(0), shape[::-1]).astype(np.complex64).T
    for shrinkage in (flux.Shrinkage(0.4, 1.0), flux.Shrinkage(np.inf, 0.6)):
        expected = flux.denoise(image, shrinkage, n_iter)
        assert_close(compiled.denoise(image, shrinkage, n_iter), expected, 1e-5)


@pytest.mark.parametrize("image", [IMAGE, IMAGE.real.astype(np.float32)], ids=["complex", "real"])
def test_an_image_keeps_its_kind_its_mean_and_its_device(xp, prior, image):
    given = xp.array(image)
    result = prior(weight=0.3)(given)
    assert xp.owns(result) and result.dtype == given.dtype
    assert_close(result, prior(weight=0.3)(image), 1e-5)
    assert to_host(result).mean() == pytest.approx(image.mean(), abs=1e-6)
    assert_array_equal(to_host(given), image)
    assert_array_equal(to_host(prior(weight=0)(given)), image)


def test_a_constant_phase_makes_no_difference(prior):
    assert_close(prior(0.3)(IMAGE * np.exp(0.7j)), prior(0.3)(IMAGE) * np.exp(0.7j), 1e-12)


def test_mistakes_with_a_prior_are_named(prior):
    for weight in (-1, np.nan, np.inf, "1", None, True):
        with pytest.raises(ValueError, match="weight must be"):
            prior(weight=weight)(IMAGE)
    with pytest.raises(ValueError, match="n_iter must be"):
        prior(n_iter=0)(IMAGE)
    for image in (IMAGE[0], IMAGE[:0], np.ones((3, 3), int)):
        with pytest.raises(ValueError, match="one 2-D image"):
            prior()(image)
    with pytest.raises(TypeError, match="as an array"):
        prior()([[1.0]])


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ("tv", "prior must be callable"),
        (TotalVariation, "prior must be callable"),
        (lambda image: None, "prior must return an array .* got NoneType"),
        (lambda image: image[1:], "prior must return an array .* got shape"),
        (lambda image: image * np.nan, "prior returned values that are not finite"),
    ],
)
def test_a_fit_names_a_faulty_prior(own, message):
    with pytest.raises(ValueError, match=message):
        MAGPIE(prior=own, **SHORT).fit(SCAN)


def test_partial_fit_refuses_a_prior():
    with pytest.raises(ValueError, match="Set prior=None"):
        MAGPIE(prior=TotalVariation()).partial_fit(SCAN)


@pytest.mark.parametrize("estimator", [MAGPIE, RPIE])
def test_the_prior_follows_each_sweep(xp, estimator):
    scan, once = xp.scan(SCAN), SHORT | {"max_iter": 1}
    swept = estimator(**once).fit(scan).reconstruction_
    model = estimator(prior=TotalVariation(0.05), **once).fit(scan)
    assert xp.owns(model.reconstruction_)
    assert_close(model.reconstruction_, TotalVariation(0.05)(swept), 1e-6)
    assert model.history_["misfit"][-1] == pytest.approx(-model.score(scan), rel=1e-5)


def test_a_prior_shares_no_memory_with_the_fit(xp):
    constant, seen = np.full(SCAN.object_shape, 0.5), []

    def own(image):
        seen.append((image, to_host(image).copy()))
        return constant  # real, in double precision and on the host

    model = MAGPIE(prior=own, momentum=0.5, **SHORT).fit(xp.scan(SCAN))
    assert len(seen) == 3 and (constant == 0.5).all()
    assert model.reconstruction_.dtype == model.probe_.dtype
    assert_array_equal(to_host(model.reconstruction_), constant)
    for image, as_it_was in seen:
        assert_array_equal(to_host(image), as_it_was)


def test_a_calmed_fit_shortens_the_priors_step_too():
    model = MAGPIE(alpha=4.0, warm_start=True, **SHORT).fit(SCAN)
    seen = []
    model.set_params(alpha="auto", max_iter=1, prior=lambda z: seen.append(z) or 0 * z).fit(SCAN)
    assert_close(model.reconstruction_, 0.75 * seen[0], 1e-6)


def test_each_slice_is_denoised_and_a_constraint_has_the_last_word():
    scan, shapes = small_scan(geometry=FAR_FIELD)[0], []
    thick = {"n_slices": 2, "slice_spacing": 1e-5, "object_constraint": "phase"}
    model = RPIE(prior=lambda z: shapes.append(z.shape) or z / 2, **thick, **SHORT).fit(scan)
    assert shapes == [scan.object_shape] * 6
    np.testing.assert_allclose(abs(model.slices_), 1, 1e-6)


def test_a_stock_search_finds_a_weight_that_lowers_the_error():
    bright, truth = datasets.make_scan(
        "circuit", object_size=80, frame_size=32, overlap_ratio=0.875, noise=0
    )
    probe = bright.probe * float(np.sqrt(1500 * len(bright) / bright.frames.sum()))
    scan = datasets.simulate(truth, probe, bright.positions, noise=1, random_state=0)
    plain = MAGPIE(alpha="auto", noise_model="poisson", max_iter=20, tol=0, random_state=0).fit(
        scan
    )
    model = clone(plain).set_params(prior=TotalVariation())
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"prior__weight": [0, 0.01]}, cv=folds).fit(scan)
    without, best = (
        metrics.image_error(x.reconstruction_, truth, metrics.lit_area(plain))
        for x in (plain, search.best_estimator_)
    )
    assert best < 0.8 * without


def test_our_priors_are_stored_and_the_fit_continues_exactly(tmp_path, prior):
    model = MAGPIE(prior=prior(np.float32(0.05), n_iter=2), momentum=0.5, **SHORT).fit(SCAN)
    save_result(model, tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert type(loaded.prior) is prior and loaded.prior.get_params() == model.prior.get_params()
    whole = clone(model).set_params(max_iter=6).fit(SCAN)
    assert_same_bits(loaded.set_params(warm_start=True).fit(SCAN), whole)


class OwnVariation(TotalVariation):
    def __call__(self, image):
        return image


@pytest.mark.parametrize("own", [lambda image: image, OwnVariation()])
def test_a_users_prior_is_not_stored(tmp_path, own):
    model = RPIE(prior=own, **SHORT).fit(SCAN)
    save_result(model, tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert loaded.prior is None and model.prior is own
    assert_same_bits(loaded, model)


def test_a_stored_prior_of_a_later_release_is_named(tmp_path):
    save_result(RPIE(**SHORT).fit(SCAN), path := tmp_path / "r.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["parameters"] = json.dumps({"prior": {"name": "Wavelets", "parameters": {}}})
    with pytest.raises((OSError, ValueError), match="unknown prior, 'Wavelets'"):
        load_result(path)
