"""The calibrated image, and the pictures and exports that are made from it."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from magpie_est import (
    MAGPIE,
    Geometry,
    ImageWarning,
    Report,
    calibrated_image,
    datasets,
    export_tiff,
    load_result,
    plotting,
    reconstruct,
)
from magpie_est.cli import main
from magpie_est.estimators import fitted
from magpie_est.record import Record
from magpie_est.scan.maps import FLIPS, MIRROR, rotation
from tests.helpers import holding, small_scan

(SCAN,), TRUTH = datasets.make_pillar_series(wobble=0, random_state=0)
PHASE, DENSITY = TRUTH.phase[0], TRUTH.optical_density[0]
ROWS, COLUMNS = np.indices(PHASE.shape)
PILLAR = np.exp(1j * PHASE - DENSITY / 2)
GAUGE = 1.3 * np.exp(1j * (2.5 + 0.4 * ROWS - 0.7 * COLUMNS))
AIR = np.s_[20:50, 20:32]
MASK = (np.abs(COLUMNS - 58) > 24) & (np.abs(ROWS - 37) < 10)


@pytest.mark.parametrize("reference", ["auto", AIR, MASK])
def test_a_reference_gives_the_true_numbers(reference):
    image = calibrated_image(holding(PILLAR * GAUGE, SCAN), reference=reference)
    assert image.is_unwrapped and np.ptp(PHASE) > 4
    np.testing.assert_allclose(image.phase[image.lit], PHASE[image.lit], atol=2e-3)
    np.testing.assert_allclose(image.optical_density[image.lit], DENSITY[image.lit], atol=1e-3)
    assert image.pixel_size == (20e-9, 20e-9) and np.abs(PHASE[image.reference]).max() < 0.02


@pytest.mark.parametrize("strength", [0.3, 1.0])
def test_removing_the_ramp_adds_none_to_a_pillar_off_centre(strength):
    noise = 0.02 * np.random.default_rng(0).normal(size=PHASE.shape)
    wave = np.exp(1j * (strength * PHASE + noise)) * GAUGE
    image = calibrated_image(holding(wave, SCAN), remove_ramp=True)
    assert np.std((image.phase - strength * PHASE - noise)[image.lit]) < 0.01
    assert image.reference is None and image.magnitude.mean() == pytest.approx(1.3)


def test_a_flat_absorber_is_not_taken_for_air_though_it_is_larger():
    film = np.where(COLUMNS > 38, 0.7 * np.exp(-1j), 1)
    image = calibrated_image(holding(film * GAUGE, SCAN), reference="auto")
    assert image.magnitude[37, [25, 70]] == pytest.approx([1, 0.7], abs=1e-3)


def test_an_image_without_air_says_so():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PHASE.shape), 2)
    with pytest.warns(ImageWarning, match="No empty region"):
        image = calibrated_image(holding(np.exp(3j * texture), SCAN), reference="auto")
    assert image.reference is None


@pytest.mark.parametrize(
    ("reference", "cause"),
    [("air", "must be"), ((1, 2), "must be"), (MASK[1:], "73 x 108"), (np.s_[:2, :2], "0 lit")],
)
def test_a_wrong_reference_is_refused(reference, cause):
    with pytest.raises(ValueError, match=cause):
        calibrated_image(holding(PILLAR, SCAN), reference=reference)


@pytest.mark.parametrize("linear", [*FLIPS[::3], rotation(2.0), MIRROR @ rotation(-0.6)])
def test_in_the_scans_axes_each_position_lies_on_what_it_lit(linear):
    loaded = SCAN.positions @ np.linalg.inv(linear) + [300, -40]
    model = holding(np.exp(0.3j * PHASE), SCAN)
    fitted.keep_record(model, Record(loaded, linear=linear))

    def under_the_beam(image, positions):
        return ndimage.map_coordinates(image.phase, (positions - image.origin).T, mode="nearest")

    turned = calibrated_image(model, scan_axes=True, scanned_area=True)
    wanted = under_the_beam(calibrated_image(model), SCAN.positions)
    np.testing.assert_allclose(under_the_beam(turned, loaded), wanted, atol=0.01)
    np.testing.assert_allclose(turned.phase.shape, np.ptp(loaded, axis=0) + 5, atol=3)


def test_a_picture_leaves_out_the_broad_features_that_its_report_does_not_trust():
    detail = 0.1 * np.sin(COLUMNS)
    model = holding(np.exp(1j * (detail + 2 * np.sin(ROWS / 30 + COLUMNS / 40))), SCAN)
    model.report_ = Report(figures={"error": 0.1})

    def drawn(**options):
        ax = plotting.plot_object(model, **options)[1]
        return ax.images[0].get_array()[15:-15, 15:-15].std(), "without" in ax.get_title()

    whole, says_so = drawn()
    assert whole > 0.3 and not says_so
    electrons = Geometry(wavelength=2e-12, pixel_size=1e-10)
    fitted.restore(model, replace(fitted.state_of(model), geometry=electrons), {}, True)
    model.report_ = Report(figures={"error": 0.1})
    assert drawn() == (pytest.approx(detail.std(), abs=0.04), True)
    assert drawn(broad_features=True) == (whole, False)


def test_the_command_exports_the_calibrated_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", data=SCAN.frames, positions=SCAN.positions, probe=SCAN.probe)
    command = ["reconstruct", "a.npz", "--effort=quick", "--skip=all"]
    assert main([*command, "--unwrap", "--scanned-area", "--reference", "5:35,2:14"]) == 0
    box = np.s_[5:35, 2:14]
    image = calibrated_image(load_result("a_magpie.h5"), reference=box, scanned_area=True)
    np.testing.assert_array_equal(tifffile.imread("a_magpie.tiff"), [image.magnitude, image.phase])
    assert image.phase.min() == pytest.approx(PHASE.min(), abs=0.1)
    # The TIFF is still known as this result's, though it has another shape.
    assert main([*command, "--overwrite", "--max-iter=1"]) == 0
    assert not (tmp_path / "a_magpie.tiff").exists()


def test_an_export_is_as_stored_unless_asked(tmp_path):
    model = MAGPIE(max_iter=1, tol=0).fit(small_scan()[0])
    export_tiff(model, tmp_path / "a.tiff")
    stored = np.abs(model.reconstruction_), np.angle(model.reconstruction_)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tiff"), stored)


@pytest.mark.slow
def test_the_electron_block_lies_on_its_bright_field_image(data_folder, tmp_path):
    frames = np.load(data_folder / "electron_virus" / "block.npz")["data"]
    np.save(path := tmp_path / "block.npy", frames)
    model = reconstruct(
        path, scan_step=31.25e-10, voltage=300e3, pixel_size=4.65e-10, effort="quick"
    )
    image = calibrated_image(model, scan_axes=True, scanned_area=True)
    # Under a defocused beam, only the middle of the disc gives a sharp image.
    mean = frames.mean(axis=(0, 1))
    middle = ndimage.center_of_mass(mean > np.percentile(mean, 99) / 2)
    is_axial = np.hypot(*(np.indices(mean.shape).T - middle).T) < 4
    bright_field = frames[..., is_axial].sum(axis=-1, dtype=float)
    at = (fitted.record_of(model).loaded - image.origin).T
    ours = ndimage.map_coordinates(ndimage.gaussian_filter(image.magnitude, 3), at, mode="nearest")
    ours = ours.reshape(bright_field.shape)
    cases = [np.rot90(x, turns) for x in (ours, ours.T) for turns in range(4)]
    likeness = [np.corrcoef(x.ravel(), bright_field.ravel())[0, 1] for x in cases]
    print(np.round(likeness, 2))
    assert likeness[0] > 2 * np.abs(likeness[1:]).max()
