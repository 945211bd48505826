"""`BlindMAGPIE` against a literal implementation, and what can be proved of its step."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.utils import estimator_checks

from magpie_est import BlindMAGPIE, Scan, load_result, metrics, probes, save_result
from magpie_est.arrays import running_on, to_host
from magpie_est.physics.geometric_mean import geometric_mean
from tests import oracle
from tests.helpers import (
    NEAR_FIELD,
    assert_close,
    assert_same_bits,
    random_complex,
    rebuilt,
    small_scan,
)

SCAN, TRUTH = small_scan(noise=0.1)
SHORT = {"max_iter": 3, "tol": 0, "random_state": 0}
ONCE = {"max_iter": 1, "tol": 0, "random_state": 0, "alpha": 0.05, "probe_alpha": 0.2}
ENGINES = pytest.mark.parametrize("engine", ["compiled", "array"])

numbers = st.builds(
    lambda decade, phase: np.array([10**decade * np.exp(1j * phase)]),
    st.floats(-6, 6),
    st.floats(-np.pi, np.pi),
)


def random_problem(positions, shape=(16, 24)):
    """A scan and a start that have nothing to do with each other, so that phases turn far."""
    rng, positions = np.random.default_rng(0), np.array(positions)
    frames = abs(np.fft.fft2(random_complex(rng, (len(positions), *shape)))) ** 2
    scan = Scan(frames, positions, probe=random_complex(rng, shape), dc="corner")
    return scan, random_complex(rng, scan.object_shape)


def literal_frame(z, probe, frame, levels):
    revised = oracle.revised_exit_wave(z, probe, frame)
    return oracle.blind_step(z, probe, revised, ONCE["alpha"], ONCE["probe_alpha"], levels)


@given(numbers, numbers)
def test_the_mean_is_the_root_of_the_product_that_lies_between_its_factors(a, b):
    mean = geometric_mean(a, b)
    assert_close(mean**2, a * b, 1e-12)
    assert abs(mean - (a + b) / 2) <= abs(a - b) / 2 + 1e-12 * abs(mean)
    assert_close(geometric_mean(a, a), a, 1e-12)


@given(numbers, numbers, numbers)
def test_the_mean_is_symmetric_and_takes_a_common_factor(a, b, factor):
    if abs(np.angle(-b / a)) > 1e-6:  # opposite numbers have two arcs
        assert_close(geometric_mean(b, a), geometric_mean(a, b), 1e-12)
        assert_close(geometric_mean(factor * a, factor * b), factor * geometric_mean(a, b), 1e-12)


def test_the_mean_of_zeros_and_of_opposites(xp):
    old, new = (xp.array(np.array(x, complex)) for x in ([0, 2, 0, 1], [3, 0, 0, -4]))
    with running_on(old):
        mean = to_host(geometric_mean(old, new))
    assert_array_equal(mean[:3], 0)
    assert mean[3] ** 2 == pytest.approx(-4)


@given(st.integers(0, 10**6), st.floats(-3, 1), st.floats(-3, 1))
def test_without_coarse_grids_every_pixel_nears_the_revised_wave(seed, decade, probe_decade):
    scan, _ = random_problem([[0, 0]], (4, 6))
    z, probe = random_complex(np.random.default_rng(seed), (4, 6)), scan.probe
    alphas = {"alpha": 10**decade, "probe_alpha": 10**probe_decade}
    model = BlindMAGPIE(levels=0, init=z, engine="array", **ONCE | alphas).fit(scan)
    shares = [
        power / (power + alpha * (power.max() - power))
        for power, alpha in zip((abs(probe) ** 2, abs(z) ** 2), alphas.values(), strict=True)
    ]
    revised = oracle.revised_exit_wave(z, probe, scan.frames[0])
    before, after = abs(probe * z - revised), abs(model.probe_ * model.reconstruction_ - revised)
    assert (after <= (1 - np.minimum(*shares)) * before + 1e-12).all()
    assert model.history_["residual"][-1] <= 0.5 * np.sum(before**2)


@ENGINES
@pytest.mark.parametrize("levels", [0, 1, 3])
def test_one_frame_is_the_literal_step(engine, levels):
    scan, start = random_problem([[0, 0]])
    model = BlindMAGPIE(levels=levels, init=start, engine=engine, **ONCE).fit(scan)
    z, probe = literal_frame(start, scan.probe, scan.frames[0], levels)
    assert_close(model.reconstruction_, z, 1e-12)
    assert_close(model.probe_, probe, 1e-12)


@ENGINES
def test_each_frame_goes_on_from_the_last_ones_probe(engine):
    scan, start = random_problem([[0, 0], [3, 5]])
    model = BlindMAGPIE(levels=3, init=start, engine=engine, **ONCE).fit(scan)
    windows, distances = oracle.windows(scan.positions, scan.frame_shape), []
    for order in ((0, 1), (1, 0)):
        z, probe = start.copy(), scan.probe
        for k in order:
            z[windows[k]], probe = literal_frame(z[windows[k]], probe, scan.frames[k], 3)
        distances.append(abs(model.reconstruction_ - z).max() + abs(model.probe_ - probe).max())
    assert min(distances) < 1e-10


def test_a_batch_weighs_each_factor_by_the_others_intensity(xp):
    scan, start = random_problem([[0, 0], [3, 5], [1, 2]])
    settings = {"levels": 3, "batch_size": 3, "memory_budget": 50_000}  # less than the batch takes
    model = BlindMAGPIE(init=xp.array(start), **settings, **ONCE).fit(xp.scan(scan))
    total, light, probes, powers = np.zeros_like(start), np.zeros(start.shape), [], []
    for window, frame in zip(oracle.windows(scan.positions, (16, 24)), scan.frames, strict=True):
        z, probe = literal_frame(start[window], scan.probe, frame, 3)
        total[window] += abs(probe) ** 2 * z
        light[window] += abs(probe) ** 2
        probes.append(probe)
        powers.append(abs(z) ** 2)
    assert xp.owns(model.reconstruction_) and xp.owns(model.probe_)
    assert_close(model.reconstruction_, np.divide(total, light, start, where=light > 0), 1e-12)
    assert_close(model.probe_, np.average(probes, axis=0, weights=powers), 1e-12)


@pytest.mark.parametrize(
    "kind", [{"shape": (19, 22)}, {"jitter": 1}, {"jitter": 1, "geometry": NEAR_FIELD}]
)
def test_the_engines_agree_with_masks_odd_shapes_fractions_and_the_near_field(kind):
    scan, _ = small_scan(grid=(3, 3), noise=0.1, double=True, **kind)
    scan = rebuilt(scan, valid=np.random.default_rng(0).random(scan.frame_shape) > 0.1)
    compiled, array = (BlindMAGPIE(engine=x, **ONCE).fit(scan) for x in ("compiled", "array"))
    assert_close(compiled.reconstruction_, array.reconstruction_, 1e-8)
    assert_close(compiled.probe_, array.probe_, 1e-8)


@ENGINES
def test_a_pixel_of_zero_stays_zero_and_does_no_harm(engine):
    scan, start = random_problem([[0, 0], [3, 5]])
    probe = scan.probe * (np.arange(24) >= 4)
    start[5, 9] = 0
    model = BlindMAGPIE(init=start, engine=engine, **ONCE).fit(scan.with_probe(probe))
    assert not model.probe_[:, :4].any() and model.reconstruction_[5, 9] == 0
    assert np.isfinite(model.reconstruction_).all() and model.probe_[:, 4:].all()


def test_it_finds_the_object_from_a_probe_with_the_wrong_defocus():
    scan, truth = small_scan(grid=(8, 8), noise=0.01)
    guess = probes.with_defocus(scan.probe, 1.0).astype(np.complex64)
    model = BlindMAGPIE(alpha=0.1, max_iter=60, tol=0, random_state=0).fit(scan.with_probe(guess))
    assert metrics.image_error(model.reconstruction_, truth, metrics.lit_area(model, 0.3)) < 0.15


@pytest.mark.parametrize("batch_size", [None, 4])
def test_a_stored_fit_continues_exactly(tmp_path, batch_size):
    model = BlindMAGPIE(batch_size=batch_size, **SHORT).fit(SCAN)
    save_result(model, tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert type(loaded) is BlindMAGPIE and loaded.get_params() == model.get_params()
    assert loaded.score(SCAN) == pytest.approx(-model.history_["misfit"][-1])
    whole = clone(model).set_params(max_iter=6).fit(SCAN)
    assert_same_bits(loaded.set_params(warm_start=True).fit(SCAN), whole)


def test_threads_change_nothing_and_the_inputs_are_untouched():
    probe = SCAN.probe.copy()
    assert_same_bits(BlindMAGPIE(n_jobs=2, **SHORT).fit(SCAN), BlindMAGPIE(**SHORT).fit(SCAN))
    assert_array_equal(SCAN.probe, probe)


def test_it_is_a_documented_scikit_learn_estimator():
    for check in ("no_attributes_set_in_init", "parameters_default_constructible", "set_params"):
        getattr(estimator_checks, f"check_{check}")("BlindMAGPIE", BlindMAGPIE())
    assert all(f"\n{name} : " in BlindMAGPIE.__doc__ for name in BlindMAGPIE().get_params())


@pytest.mark.parametrize(
    "parameters", [{"alpha": "auto"}, {"probe_alpha": 0}, {"batch_size": 2, "engine": "compiled"}]
)
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        BlindMAGPIE(**parameters).fit(SCAN)


def test_it_needs_one_mode_to_start_from():
    with pytest.raises(ValueError, match="no probe to start from"):
        BlindMAGPIE().fit(SCAN.with_probe(None))
    with pytest.raises(ValueError, match="one mode, but this one has 2"):
        BlindMAGPIE().fit(small_scan(modes=2)[0])


@ENGINES
def test_an_overflow_is_an_error(engine):
    with pytest.raises(FloatingPointError, match="diverged"):
        BlindMAGPIE(init=np.full(SCAN.object_shape, 1e30), engine=engine).fit(SCAN)
