"""The instrument's own physics is found, and what cannot be modelled does not pass."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import ndimage

from magpie_est import (
    Geometry,
    ImageWarning,
    datasets,
    load_result,
    load_scan,
    reconstruct,
    save_result,
)
from magpie_est.datasets import instruments
from magpie_est.estimators import fitted
from magpie_est.pipeline.modelling.tilt import column_tilt
from tests.faults import GEOMETRY, METRES, SIDE, Experiment, beam
from tests.helpers import assert_same_bits, slow
from tests.pipeline.stages import crystal

pytestmark = pytest.mark.filterwarnings("ignore::magpie_est.DataWarning")


def test_a_wide_beam_gets_a_wider_window_which_a_result_keeps(tmp_path):
    wide = instruments.lens(32, 0.2, 16), datasets.spiral_positions(120, 4)
    scan, truth = instruments.Instrument(*wide, instruments.section, 2e6).record(
        np.random.default_rng(0)
    )

    def save(model):
        if model.n_iter_ == 4:
            save_result(model, tmp_path / "r.h5", overwrite=True)

    model = reconstruct(scan, callback=save, n_jobs=1)
    assert model.geometry_.oversampling == 2 and "mapped_positions" not in model.report_.codes
    assert truth.error(model) < 0.1 and model.report_.verdict == "trustworthy"
    assert_same_bits(reconstruct(scan, resume=tmp_path / "r.h5"), model)
    assert -model.score(scan) == pytest.approx(model.history_["misfit"][-1], rel=1e-3)
    excess = model.predict(scan) ** 0.5 - scan.frames**0.5
    assert np.sum(excess**2) / scan.frames.sum() == pytest.approx(-model.score(scan), rel=1e-2)
    assert load_result(tmp_path / "r.h5").geometry_ == model.geometry_


def test_a_point_spread_is_measured_and_beats_modes():
    e = Experiment()
    e.expose(ndimage.gaussian_filter(e.intensities(), (0, 1.1, 1.1)))
    model = reconstruct(e.scan(geometry=None))
    assert model.geometry_.point_spread == pytest.approx(1.1, rel=0.15) and model.probe_.ndim == 2
    assert e.error(model) < 0.15 and "mapped_positions" not in model.report_.codes


def far_field(e, rows, columns):
    """The intensity at any frequencies, in cycles per pixel, by a plain sum."""
    corners, pixels = np.round(e.true).astype(int), np.indices((SIDE, SIDE)).reshape(2, -1)
    e.true = e.given = corners.astype(float)
    waves = [(e.truth[r : r + SIDE, c : c + SIDE] * e.beam).ravel() for r, c in corners]
    phases = np.outer(pixels[0], rows) + np.outer(pixels[1], columns)
    is_held = (np.maximum(abs(rows), abs(columns)) <= 0.5).ravel()
    return (abs(waves @ np.exp(-2j * np.pi * phases)) ** 2 * is_held).reshape(-1, SIDE, SIDE)


def test_a_stated_spectrum_is_modelled():
    e, f = Experiment(), (np.indices((SIDE, SIDE)) - SIDE // 2 - 1) / SIDE
    e.expose(sum(far_field(e, *(f / x)) / x**2 / 2 for x in (0.85, 1.15)))
    model = reconstruct(e.scan(geometry=Geometry(spectrum=[[1.7e-8, 1], [2.3e-8, 1]])))
    assert e.error(model) < 0.1 and "no dispersion" in " ".join(model.report_.corrections)
    assert model.geometry_.beam_offset == pytest.approx((1, 1), abs=0.15)


@pytest.mark.parametrize(("axes", "side"), [("stage", 1), ("laboratory", 1), ("stage", -1)])
def test_a_reflection_is_imaged_in_the_surfaces_own_lengths(tmp_path, axes, side):
    e, grazing, wavelength, distance, pitch = Experiment(), 0.4, 1e-8, 0.05, 4e-4
    sizes = wavelength * distance / (SIDE * pitch) / np.array([np.sin(grazing), 1])
    # CXI's rows run along -y and its columns along -x, and the beam leaves along z.
    down, across = pitch * (np.indices((SIDE, SIDE)) - SIDE // 2)
    rays = np.dstack([-across, -down, np.full(down.shape, distance)])
    turns = rays / np.linalg.norm(rays, axis=2, keepdims=True) - [0, 0, 1]
    surface = np.array([[0, np.sin(grazing), np.cos(grazing)], [1, 0, 0]])
    e.expose(far_field(e, *np.moveaxis(-turns @ surface.T * sizes / wavelength, 2, 0)))
    moves = e.true * sizes @ (surface if axes == "laboratory" else [[0, 1, 0], [1, 0, 0]])
    with h5py.File(path := tmp_path / "scan.cxi", "w") as file:
        file["entry_1/instrument_1/source_1/wavelength"] = wavelength
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector.update(data=e.frames, distance=distance, x_pixel_size=pitch, y_pixel_size=pitch)
        orientation = (surface[::-1] * [1, 1, side]).ravel()
        file.create_group("entry_1/sample_1/geometry_1").update(
            translation=moves, orientation=orientation
        )
    np.testing.assert_allclose(load_scan(path).positions, e.true, atol=1e-6)
    if axes == "stage":
        model = reconstruct(path)
        assert e.error(model) < 0.1 and ("surface_tilt" in model.report_.codes) == (side < 0)
        assert model.geometry_.pixel_size == pytest.approx(tuple(sizes))


@pytest.mark.parametrize("slant", [0, *slow(0.3)])
def test_a_crystals_thickness_and_tilt_are_found(slant):
    model = reconstruct((e := crystal(slant)).scan())
    figures = {x.code: x.figures for x in model.report_.findings}
    assert figures["n_slices"]["thickness"] == pytest.approx(48 * METRES, rel=0.2)
    tilt = slant * GEOMETRY.pixel_size[1] / (4 * METRES)
    assert (model.geometry_.crystal_tilt or (0, 0)) == pytest.approx((0, tilt), abs=1.5e-4)
    assert e.error(model) < 0.15


def test_a_given_tilt_puts_the_slices_in_line():
    e, tilt = crystal(0.3), 0.3 * GEOMETRY.pixel_size[1] / (4 * METRES)
    options = {"n_slices": 4, "slice_spacing": 12 * METRES, "skip": "all", "max_iter": 12, "tol": 0}
    for given, left in ((None, tilt), ((0, tilt), 0)):
        scan = e.scan(probe=beam(21), geometry=replace(GEOMETRY, crystal_tilt=given))
        found = column_tilt(fitted.state_of(reconstruct(scan, **options)))[0]
        assert found == pytest.approx((0, left), abs=0.3 * tilt)


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
def test_a_shaking_electron_beam_keeps_its_contrast():
    rng, angles = np.random.default_rng(0), np.pi / 2 * np.arange(4)
    still = replace(instruments.KINDS["atoms"](rng, 40), turn=0, photons=1e5)
    scan, truth = replace(still, shake=np.c_[np.cos(angles), np.sin(angles)]).record(rng)
    model = reconstruct(scan)
    (rms,) = (x.figures["rms"] for x in model.report_.findings if x.code == "source_size")
    assert rms == pytest.approx(0.5**0.5, rel=0.25) and truth.error(model, outline=6) < 0.15


@pytest.mark.parametrize("power", [0.6, *slow(1.5)])
def test_a_detector_that_is_not_linear_does_not_pass(power):
    e = Experiment()
    e.frames = 1e3 * (e.expose() / 1e3) ** power
    with pytest.warns(ImageWarning):
        model = reconstruct(e.scan(geometry=None))
    assert model.report_.figures["exponent"] == pytest.approx(power, rel=0.05)
    assert e.error(model) > 0.15
