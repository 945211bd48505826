"""Two engines, one answer."""

import numpy as np
import pytest

from magpie_est import MAGPIE, MGOPT, RPIE, LBFGSRetriever, Scan, SurrogateMM
from tests import oracle
from tests.helpers import (
    FAR_FIELD,
    NEAR_FIELD,
    assert_close,
    assert_same_bits,
    random_complex,
    rebuilt,
    small_scan,
)

SHORT = {"max_iter": 4, "tol": 0, "random_state": 0}


def one_frame(size):
    z, probe, other = random_complex(np.random.default_rng(size), (3, size, size))
    return z, probe, abs(np.fft.fft2(probe * other)) ** 2


@pytest.mark.parametrize("depth", range(8))
@pytest.mark.parametrize("engine", ["array", "auto"])
def test_one_update_is_the_papers_magps(xp, engine, depth):
    z, probe, frame = one_frame(128)
    u = 0.05 * (abs(probe).max() ** 2 - abs(probe) ** 2)
    expected = oracle.magps(z, probe, oracle.revised_exit_wave(z, probe, frame), u, depth)
    scan = xp.scan(Scan(frame[None], [[0, 0]], probe=probe, dc="corner"))
    model = MAGPIE(levels=depth, alpha=0.05, init=xp.array(z), max_iter=1, tol=0, engine=engine)
    model.set_params(coarse_correction="paper")
    assert_close(model.fit(scan).reconstruction_, expected, 1e-10 / abs(expected).max())


@pytest.mark.parametrize("engine", ["array", "auto"])
def test_magpie_without_levels_is_rpie(xp, engine):
    scan = xp.scan(small_scan()[0])
    assert_same_bits(
        MAGPIE(levels=0, engine=engine, **SHORT).fit(scan), RPIE(engine=engine, **SHORT).fit(scan)
    )


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_own_regularization_gives_epie(engine):
    z, probe, frame = one_frame(8)
    peak = abs(probe).max() ** 2
    expected = z + 0.5 * probe.conj() / peak * (
        oracle.revised_exit_wave(z, probe, frame) - probe * z
    )
    scan = Scan(frame[None], [[0, 0]], probe=probe, dc="corner")
    for u in (peak / 0.5 - abs(probe) ** 2, lambda w: w.max() / 0.5 - w):
        model = RPIE(regularization=u, init=z, max_iter=1, tol=0, engine=engine).fit(scan)
        assert_close(model.reconstruction_, expected, 1e-12)


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_a_vanished_wave_takes_phase_zero_or_its_last_one(engine):
    z, probe, frame = one_frame(8)
    scan = Scan(frame[None], [[0, 0]], probe=probe, dc="corner")
    for recycle, wave in (
        (False, np.fft.ifft2(frame**0.5)),
        (True, oracle.revised_exit_wave(z, probe, frame)),
    ):
        model = RPIE(
            regularization=0, recycle_phase=recycle, init=z, max_iter=1, tol=0, engine=engine
        ).fit(scan)
        model.reconstruction_[...] = 0
        assert_close(
            model.set_params(warm_start=True).fit(scan).reconstruction_ * probe, wave, 1e-12
        )


BLIND = {"refine_probe": True, "alpha": 0.5}
EVERYTHING = {"n_probe_modes": 2, "refine_positions": True, "momentum": 0.5, **BLIND}
DETECTOR = {"refine_gains": True, "refine_background": True, "noise_model": "poisson", "alpha": 1}
THICK = {"n_slices": 3, "slice_spacing": [2e-5, 3e-5], "alpha": 0.5}
CASES = {
    "plain": (MAGPIE, {}, {}),
    "odd": (MAGPIE, {}, {"shape": (21, 27)}),
    "sub-pixel": (MAGPIE, {"alpha": 0.1}, {"jitter": 1.5, "shape": (17, 22)}),
    "modes": (MAGPIE, {"alpha": 0.1}, {"modes": 2}),
    "probe": (MAGPIE, BLIND, {"shape": (20, 27)}),
    "recycled": (RPIE, {"recycle_phase": True}, {}),
    "everything": (MAGPIE, EVERYTHING, {"jitter": 1.5, "shape": (23, 18)}),
    "near field": (MAGPIE, EVERYTHING, {"jitter": 1.5, "geometry": NEAR_FIELD}),
    "gated": (MAGPIE, {"coarse_correction": "gated", "init": "dpc"}, {"shape": (21, 27)}),
    "detector": (MAGPIE, DETECTOR, {"shape": (20, 18), "jitter": 1.0}),
    "varying": (MAGPIE, {"n_probe_variations": 2, "max_iter": 6, **EVERYTHING}, {"jitter": 1.0}),
    "slices": (MAGPIE, THICK | EVERYTHING, {"jitter": 1.0, "geometry": FAR_FIELD}),
    "near slices": (RPIE, THICK | {"object_constraint": "absorbing"}, {"geometry": NEAR_FIELD}),
    "l-bfgs": (LBFGSRetriever, {}, {"shape": (21, 27)}),
    "mm": (SurrogateMM, {}, {}),
    "mg/opt": (MGOPT, {}, {"shape": (21, 27), "jitter": 1.0}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_portable_engine_matches_the_compiled_one(xp, case):
    estimator, parameters, problem = CASES[case]
    scan, _ = small_scan(double=True, noise=0.1, **problem)
    valid = np.random.default_rng(0).random(scan.shape) > 0.05
    scan = rebuilt(scan, valid=valid, saturation=np.percentile(scan.frames, 99.8))
    expected = estimator(engine="compiled", **(SHORT | parameters)).fit(scan)
    model = estimator(engine="array", **(SHORT | parameters)).fit(moved := xp.scan(scan))
    for name in ("reconstruction_", "probe_", "positions_"):
        assert xp.owns(getattr(model, name))
        assert_close(getattr(model, name), getattr(expected, name), 1e-7)
    for key in ("residual", "criterion"):
        np.testing.assert_allclose(model.history_[key], expected.history_[key], rtol=1e-7)
    frames = model.predict(moved)
    assert xp.owns(frames)
    assert_close(frames, expected.predict(scan), 1e-7)
    assert model.score(moved) == pytest.approx(expected.score(scan))


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 3), (7, 8), (8, 16), (9, 15), (33, 17)])
def test_any_frame_size_works_and_nothing_outside_the_windows_is_touched(shape):
    rng = np.random.default_rng(0)
    init = np.full(np.add(shape, 9), 7 + 0j)
    frames, probe = rng.random((3, *shape)), random_complex(rng, shape)
    scan = Scan(frames, [[1, 1], [2, 3], [9, 9]], probe=probe, dc="corner", object_shape=init.shape)
    compiled, portable = (
        MAGPIE(init=init, engine=e, **SHORT).fit(scan) for e in ("compiled", "array")
    )
    assert_close(compiled.reconstruction_, portable.reconstruction_, 1e-9)
    for window in oracle.windows(scan.positions, shape):
        compiled.reconstruction_[window] = 7
    assert (compiled.reconstruction_ == 7).all()


def test_single_precision_stays_single_and_follows_double(xp):
    single, double = (
        MAGPIE(alpha=0.1, **SHORT).fit(xp.scan(small_scan(double=d)[0])) for d in (False, True)
    )
    assert single.reconstruction_.dtype == single.probe_.dtype == xp.library.complex64
    assert double.reconstruction_.dtype == xp.library.complex128
    assert_close(single.reconstruction_, double.reconstruction_, 1e-4)


@pytest.mark.parametrize("shape", [(32, 32), (21, 30)])
def test_our_transform_agrees_with_rocket_ffts(monkeypatch, shape):
    results = {}
    for library in ("rocket", "auto", "fftw"):  # the last is still accepted, and means ours
        monkeypatch.setenv("MAGPIE_FFT", library)
        model = MAGPIE(alpha=0.1, **SHORT).fit(small_scan(shape, double=True)[0])
        results[library] = model.reconstruction_
    assert np.array_equal(results["auto"], results["fftw"])
    assert not np.array_equal(results["auto"], results["rocket"])
    assert_close(results["auto"], results["rocket"], 1e-9)
