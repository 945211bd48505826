"""The detector's response, a tilted surface and a leaning crystal, in both engines."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from magpie_est import MAGPIE, Geometry, LBFGSRetriever, load_result, load_scan, save_result
from magpie_est.engines import Workload, make_engine
from magpie_est.estimators import fitted
from magpie_est.physics.response import respond, response_of, transposed
from magpie_est.scan.lazy import LazyFrames
from magpie_est.scan.model_grid import on_model_grid
from tests.helpers import (
    FAR_FIELD,
    NEAR_FIELD,
    assert_close,
    assert_same_bits,
    random_complex,
    rebuilt,
    small_scan,
)

KERNEL = [[0, 1, 0], [2, 9, 1], [1, 1, 0]]
SPECTRUM = [[0.85e-10, 1], [1e-10, 2], [1.2e-10, 1]]
GEOMETRIES = {
    "width": Geometry(point_spread=1.2),
    "kernel": Geometry(point_spread=KERNEL),
    "spectrum": replace(FAR_FIELD, spectrum=SPECTRUM, beam_offset=(0.4, -1)),
    "finer": Geometry(oversampling=2),
    "all": replace(
        FAR_FIELD,
        spectrum=SPECTRUM,
        point_spread=KERNEL,
        oversampling=2,
        crystal_tilt=(2e-3, -1e-3),
    ),
    "surface": Geometry(wavelength=1e-8, pixel_size=(1e-7, 5e-8), surface_tilt=1.0),
    "near": replace(NEAR_FIELD, point_spread=0.8),
}
SHORT = {"max_iter": 3, "tol": 0, "random_state": 0, "alpha": 1, "refine_probe": True}


def scan_with(geometry, **options):
    plain = geometry if geometry.near_field else None
    scan = small_scan((21, 18), noise=0.1, jitter=1.0, geometry=plain, **options)[0]
    valid = np.random.default_rng(0).random(scan.shape) > 0.05
    return rebuilt(scan, geometry=geometry, valid=valid, object_shape=None)


@given(
    st.sampled_from(["width", "kernel", "spectrum", "all"]), st.integers(6, 13), st.integers(6, 13)
)
def test_the_way_back_is_the_adjoint(name, height, width):
    response = response_of(GEOMETRIES[name], shape := (2 * height, 2 * width))
    x, y = np.random.default_rng(height).random((2, 1, *shape))
    assert np.vdot(respond(response, x), y) == pytest.approx(
        np.vdot(x, respond(transposed(response), y))
    )
    assert min(matrices.min() for matrices in response) >= 0


@pytest.mark.parametrize("engine", ["compiled", "array"])
def test_each_engines_gradient_is_that_of_its_residual(engine):
    scan = scan_with(replace(GEOMETRIES["all"], crystal_tilt=None), double=True)
    state = fitted.state_of(MAGPIE(**SHORT).fit(scan))
    runner = make_engine(engine, Workload(on_model_grid(scan)), state)
    change = 1e-6 * random_complex(np.random.default_rng(0), state.object.shape)
    up, down = (runner.evaluate(replace(state, object=state.object + x)) for x in (change, -change))
    slope = (down.measures.residual - up.measures.residual) / 2
    assert np.vdot(runner.gradient(state).descent, change).real == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_engines_agree(xp, name):
    scan = scan_with(GEOMETRIES[name], double=True, modes=2)
    options = SHORT | {"refine_gains": True, "refine_background": True, "noise_model": "poisson"}
    options |= {"n_slices": 2, "slice_spacing": 2e-5} if name == "all" else {"whole_object": True}
    expected = MAGPIE(engine="compiled", **options).fit(scan)
    model = MAGPIE(engine="array", **options).fit(moved := xp.scan(scan))
    assert_close(model.reconstruction_, expected.reconstruction_, 1e-6)  # the splines are single
    assert_close(model.predict(moved), expected.predict(scan), 1e-5)
    assert model.predict(moved).shape == scan.shape


def test_a_kernel_is_a_convolution_and_an_mtf_its_transform():
    frame = np.random.default_rng(0).random((1, 16, 12))
    blurred = respond(response_of(GEOMETRIES["kernel"], (16, 12)), frame)
    assert_close(blurred[0], ndimage.convolve(frame[0], np.divide(KERNEL, 15), mode="wrap"), 1e-12)
    f = np.linspace(0, 0.7, 200)
    mtf = Geometry(point_spread=np.c_[f, np.exp(-2 * (np.pi * 1.2 * f) ** 2)])
    assert_close(
        *(respond(response_of(x, (16, 12)), frame) for x in (mtf, GEOMETRIES["width"])), 2e-3
    )


def test_a_longer_wavelength_spreads_the_pattern_and_keeps_its_light():
    radii = np.hypot(*np.meshgrid(*[48 * np.fft.fftfreq(48)] * 2))
    geometry = Geometry(wavelength=1e-10, spectrum=[[1.25e-10, 1]])
    spread = respond(response_of(geometry, (48, 48)), np.exp(-((radii[None] / 6) ** 2)))
    assert_close(spread[0], np.exp(-((radii / 7.5) ** 2)) / 1.25**2, 0.04)


def test_streaming_threads_and_a_stored_result_change_nothing(tmp_path):
    scan, options = scan_with(GEOMETRIES["all"]), SHORT | {"refine_probe": False}
    whole = MAGPIE(**options | {"max_iter": 6}).fit(scan)
    save_result(
        MAGPIE(**options, n_jobs=2).fit(rebuilt(scan, frames=LazyFrames.of(scan.frames))),
        tmp_path / "r.h5",
    )
    resumed = load_result(tmp_path / "r.h5").set_params(warm_start=True).fit(scan)
    assert_same_bits(resumed, whole)
    assert resumed.geometry_ == scan.geometry and resumed.probe_.shape == (42, 36)
    assert resumed.score(rebuilt(scan, geometry=None)) == pytest.approx(whole.score(scan))


@pytest.mark.parametrize("estimator", [MAGPIE, LBFGSRetriever])
def test_a_known_point_spread_gives_the_sharp_image_back(estimator):
    scan, truth = small_scan()
    frames = ndimage.gaussian_filter(scan.frames, (0, 1, 1), mode="wrap")
    errors = []
    for geometry in (None, Geometry(point_spread=1.0)):
        model = estimator(max_iter=60, tol=0, random_state=0)
        image = model.fit(rebuilt(scan, frames=frames, geometry=geometry)).reconstruction_
        errors.append(np.std((abs(image) - abs(truth))[14:-14, 14:-14]))
    assert errors[1] < 0.5 * errors[0]


def test_the_files_optics_follow_binning(tmp_path):
    scan, _ = small_scan()
    np.savez(
        path := tmp_path / "scan.npz", data=scan.frames, positions=scan.positions, spectrum=SPECTRUM
    )
    assert load_scan(path).geometry.wavelength == pytest.approx(1.0125e-10)
    (table := tmp_path / "lines.csv").write_text("metres,share\n1e-10,3\n1.1e-10,1  # a weak one\n")
    geometry = load_scan(path, spectrum=table, point_spread=1.5, binning=2).geometry
    assert (geometry.spectrum, geometry.point_spread) == (((1e-10, 0.75), (1.1e-10, 0.25)), 0.75)
    kernel = load_scan(path, point_spread=KERNEL, binning=2).geometry.point_spread
    assert kernel[1][1] == pytest.approx((9 + 2.5 + 0.25) / 15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"point_spread": -1}, "an rms width"),
        ({"point_spread": np.ones((4, 4))}, "odd sides"),
        ({"point_spread": [[1, -1, 1]]}, "0 or more"),
        ({"point_spread": [[0, 1], [12, 0.5]]}, "cycles per pixel"),
        ({"point_spread": [[0, 0.2], [0.5, 1]]}, "largest at its lowest"),
        ({"spectrum": [1e-10, 2e-10]}, "rows of a wavelength"),
        ({"spectrum": [[30, 1], [32, 1]]}, "in metres"),
        ({"spectrum": [[3e-8, 1]], "wavelength": 1e-10}, "within a factor of 3"),
        ({"spectrum": [[1e-10, -1]]}, "shares of 0 or more"),
        ({"surface_tilt": 60}, "in radians"),
        ({"surface_tilt": 1}, "needs the wavelength"),
        ({"crystal_tilt": (10, 0)}, "in radians"),
        ({"oversampling": 1.5}, "1, 2, 3 or 4"),
        ({**vars(NEAR_FIELD), "oversampling": 2}, "far field only"),
    ],
)
def test_impossible_optics_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        Geometry(**options)
