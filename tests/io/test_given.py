"""A flat field that the user gives, and a pixel size that contradicts the optics."""

import h5py
import numpy as np
import pytest

from magpie_est import DataWarning, load_result, load_scan
from magpie_est.cli import main
from magpie_est.scan.sample import read_frames
from tests.faults import SIDE, Experiment

E = Experiment()
COUNTS = E.expose()
RESPONSE = np.random.default_rng(1).uniform(0.6, 1.4, (SIDE, SIDE))
RESPONSE /= np.median(RESPONSE)


@pytest.fixture
def path(tmp_path):
    np.savez(tmp_path / "scan.npz", data=COUNTS * RESPONSE, positions=E.given, probe=E.probe)
    return tmp_path / "scan.npz"


def loaded(path, **options):
    scan = load_scan(path, **options)
    return read_frames(scan, np.arange(len(scan)))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("exposures", [500, np.reshape([300, 700], (2, 1, 1))])
def test_frames_are_divided_by_a_flat_field_or_by_the_mean_of_a_stack(path, exposures, lazy):
    frames = loaded(path, flat_field=exposures * RESPONSE, lazy=lazy)
    np.testing.assert_allclose(frames.counts, COUNTS, rtol=1e-5)


def test_it_acts_after_the_dark_frame_and_before_the_crop_and_the_binning(path):
    np.savez(path, data=COUNTS * RESPONSE + 50, positions=E.given)
    dark = np.full((SIDE, SIDE), 50)
    frames = loaded(path, flat_field=RESPONSE, dark=dark, crop=32, binning=2)
    np.savez(path, data=COUNTS, positions=E.given)
    np.testing.assert_allclose(frames.counts, loaded(path, crop=32, binning=2).counts, 1e-5, 1e-3)


def test_pixels_that_do_not_respond_are_masked(path):
    flat_field = RESPONSE.copy()
    flat_field[3, 4:8] = 0, -1, np.nan, np.inf
    frames = loaded(path, flat_field=flat_field)
    assert np.argwhere(~frames.valid[0]).tolist() == [[3, column] for column in range(4, 8)]
    assert np.isfinite(frames.counts).all()


@pytest.mark.parametrize(
    "flat_field", [RESPONSE[0], RESPONSE[1:], RESPONSE + 0j, 0 * RESPONSE, np.nan * RESPONSE]
)
def test_what_is_no_flat_field_is_refused_by_name(path, flat_field):
    with pytest.raises(ValueError, match="flat_field"):
        load_scan(path, flat_field=flat_field)


def test_the_command_takes_a_flat_field_from_a_file(path, tmp_path):
    np.save(flat := tmp_path / "flat.npy", np.rint(4e4 * RESPONSE).astype(np.uint16))
    words = ["reconstruct", path, "-o", tmp_path / "r.h5", "--flat-field", flat]
    assert main([*map(str, words), "--effort=quick", "--n-jobs=1", "--quiet"]) == 0
    model = load_result(tmp_path / "r.h5")
    assert model.history_["misfit"][-1] < 2e-3 and E.error(model) < 0.05


OPTICS = {"wavelength": 1e-10, "distance": 1.8, "detector_pixel": 1e-4, "position_unit": "px"}
IMPLIED = 1e-10 * 1.8 / (SIDE * 1e-4)


def test_a_pixel_size_that_contradicts_the_optics_is_queried_and_used(path):
    with pytest.warns(DataWarning, match="pixel_size is 6e-08 m, but .* give 5e-08 m"):
        scan = load_scan(path, pixel_size=1.2 * IMPLIED, **OPTICS)
    assert scan.geometry.pixel_size == pytest.approx((6e-8, 6e-8), rel=1e-6)


def test_the_optics_may_be_the_files_own(tmp_path):
    with h5py.File(path := tmp_path / "scan.cxi", "w") as file:
        file["entry_1/instrument_1/source_1/wavelength"] = 1e-10
        detector = file.create_group("entry_1/instrument_1/detector_1")
        detector.update(data=COUNTS, distance=1.8, x_pixel_size=1e-4, y_pixel_size=1e-4)
        file["entry_1/sample_1/geometry_1/translation"] = np.c_[E.given * IMPLIED, np.zeros(130)]
    with pytest.warns(DataWarning, match="pixel_size is 4e-08 m"):
        load_scan(path, pixel_size=0.8 * IMPLIED)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"crop": 24}, {"binning": 2}])
def test_a_pixel_size_that_is_only_rounded_is_not_queried(path, options):
    load_scan(path, pixel_size=1.01 * IMPLIED, **OPTICS, **options)
