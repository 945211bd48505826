import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magpie_est import DataWarning, load_scan
from tests.io import writers
from tests.io.writers import BAD, FRAMES, GEOMETRY, PIXEL, POSITIONS, SCAN

pytestmark = pytest.mark.filterwarnings("ignore::magpie_est.DataWarning")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("write", writers.ALL, ids=lambda write: write.__name__)
def test_every_format_loads_to_the_same_scan(tmp_path, write, lazy):
    path, options = write(tmp_path)
    scan = pickle.loads(pickle.dumps(load_scan(path, lazy=lazy, **options)))
    ((counts, valid),) = scan._read(np.arange(len(scan)), double=True)
    good = ~BAD if write in writers.MASKED else np.ones_like(BAD)
    assert_array_equal(
        np.broadcast_to(True if valid is None else valid, FRAMES.shape), good & (FRAMES >= 0)
    )
    assert_array_equal(
        counts if scan.dc == "center" else np.fft.fftshift(counts, (1, 2)), FRAMES * good
    )
    assert_allclose(scan.positions, POSITIONS, rtol=1e-7)
    assert isinstance(scan.frames, np.ndarray) != lazy
    if write in writers.WITH_PROBE:
        assert_array_equal(scan.probe, SCAN.probe)
    if scan.geometry is not None:
        assert_allclose(scan.geometry.pixel_size, PIXEL, rtol=1e-7)


@pytest.mark.parametrize("rows", [130, 128])
def test_empad(tmp_path, rows):
    frames = np.pad(FRAMES, [(0, 0), (54, 54), (51, 51)]).astype("<f4")
    path = tmp_path / "scan_x4_y3.raw"
    np.pad(frames, [(0, 0), (0, rows - 128), (0, 0)], constant_values=9e9).tofile(path)
    scan = load_scan(path, scan_step=(2e-10, 1e-10), pixel_size=2e-11, voltage=300e3)
    assert_array_equal(scan.frames, frames)
    assert_allclose(scan.positions[[1, 4]], [[0, 5], [10, 0]])
    assert_array_equal(load_scan(path, positions=POSITIONS, crop=(20, 26)).frames, FRAMES)
    with pytest.raises(ValueError, match="truncated"):
        load_scan(path.rename(tmp_path / "scan_x4_y4.raw"), positions=POSITIONS)


def test_a_matlab_raster_counts_down_its_columns_first(tmp_path):
    raster = {
        "dp": FRAMES.reshape(3, 4, 20, 26).transpose(2, 3, 0, 1),
        "positions": POSITIONS.reshape(3, 4, 2),
    }
    writers.scipy.io.savemat(tmp_path / "raster.mat", raster)
    scan, order = load_scan(tmp_path / "raster.mat"), np.arange(12).reshape(3, 4).T.ravel()
    assert_array_equal(scan.frames, FRAMES[order])
    assert_array_equal(scan.positions, POSITIONS[order])


def test_what_a_file_lacks_is_asked_for_by_name(tmp_path):
    path, _ = writers.fold_slice(tmp_path)
    with pytest.raises(ValueError, match="lacks wavelength and detector_pixel"):
        load_scan(path, distance=2)
    with pytest.warns(DataWarning, match="find_orientation"):
        load_scan(path, **GEOMETRY)
    with pytest.raises(ValueError, match="no positions"):
        load_scan(writers.npy(tmp_path)[0])
    with pytest.raises(ValueError, match="12 frames, but there are 11 positions"):
        load_scan(writers.npy(tmp_path)[0], positions=POSITIONS[1:])
    with pytest.raises(ValueError, match="position_unit"):
        load_scan(writers.npy(tmp_path)[0], positions=writers.METRES)
    with pytest.raises(ValueError, match=r"datasets=.*a/images"):
        load_scan(writers.any_hdf5(tmp_path)[0])


def test_motor_positions_far_from_zero(tmp_path):
    scan = load_scan(writers.cdtools(tmp_path, **{writers.TRANSLATION: writers.XYZ - 0.0123})[0])
    assert_allclose(scan.positions - scan.positions[0], POSITIONS - POSITIONS[0], atol=1e-6)
    assert max(scan.object_shape) < 50


def test_the_near_field_scales_positions_by_the_magnification(tmp_path):
    scan = load_scan(writers.cdtools(tmp_path)[0], near_field=True, focus_distance=2.1e-3)
    assert_allclose(scan.positions, writers.METRES / (writers.PITCH / 1001))


def test_a_mask_of_unknown_sense_is_not_guessed(tmp_path):
    np.savez(path := tmp_path / "scan.npz", data=FRAMES, scan=POSITIONS, mask=BAD)
    with pytest.warns(DataWarning, match="'mask'"):
        assert load_scan(path).valid is None
    assert_array_equal(load_scan(path, datasets={"bad_pixels": "mask"}).valid, ~BAD)
