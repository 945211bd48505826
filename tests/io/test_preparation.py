import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magpie_est import MAGPIE, DataWarning, datasets, load_scan
from tests.helpers import assert_same_bits
from tests.io import writers
from tests.io.writers import BAD, FRAMES, PIXEL, POSITIONS, SCAN


@pytest.fixture
def load(tmp_path):
    def load(frames, **options):
        np.save(tmp_path / "frames.npy", frames)
        return load_scan(tmp_path / "frames.npy", **{"positions": POSITIONS} | options)

    return load


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("dtype", "flag"),
    [
        ("f4", np.nan),
        ("f8", -1),
        ("i4", -1),
        ("i4", -2),
        ("u2", 65535),
        ("u4", 2**32 - 1),
        ("u4", 2**32 - 2),
        ("i4", 2**31 - 1),
    ],
)
def test_detector_gaps_are_masked_and_counted(load, dtype, flag, lazy):
    frames, valid = FRAMES.astype(dtype), np.tile(~BAD, (len(FRAMES), 1, 1))
    valid[7, 9, 9] = False
    frames[~valid] = flag
    with pytest.warns(DataWarning, match=f"Masked {2 if lazy else 3} detector pixel"):
        scan = load(frames, lazy=lazy, probe=SCAN.probe)
    model = MAGPIE(max_iter=2, random_state=0)
    assert_same_bits(
        model.fit(scan),
        MAGPIE(**model.get_params()).fit(load(FRAMES, valid=valid, probe=SCAN.probe)),
    )


def test_minus_one_among_noise_is_no_gap(load):
    with pytest.warns(DataWarning, match="negative counts"):
        assert load(FRAMES - np.random.default_rng(0).integers(0, 6, FRAMES.shape)).valid is None


def test_dark_subtraction_does_not_wrap_around(load):
    scan = load(FRAMES.astype(np.uint16), dark=np.full((3, 20, 26), 4, np.uint16))
    assert_array_equal(scan.frames, np.maximum(FRAMES - 4, 0))


@pytest.mark.parametrize("crop", [(15, 17), (16, 15), 9])
def test_a_crop_keeps_the_beam_in_the_middle_and_rescales(tmp_path, crop):
    scan = load_scan(writers.cdtools(tmp_path)[0], crop=crop)
    height, width = scan.frame_shape
    assert_array_equal(scan.frames[:, height // 2, width // 2], FRAMES[:, 10, 13])
    assert_allclose(scan.geometry.pixel_size, PIXEL * [20 / height, 26 / width])
    assert_allclose(scan.positions * scan.geometry.pixel_size, writers.METRES)


def test_binning_sums_and_keeps_the_pixel_size(tmp_path):
    scan = load_scan(writers.cdtools(tmp_path)[0], crop=(20, 24), binning=2)
    assert_array_equal(scan.valid, ~BAD[:, 1:25].reshape(10, 2, 12, 2).any(axis=(1, 3)))
    assert_array_equal(
        scan.frames[:, scan.valid],
        FRAMES[:, :, 1:25].reshape(-1, 10, 2, 12, 2).sum(axis=(2, 4))[:, scan.valid],
    )
    assert_allclose(scan.geometry.pixel_size, PIXEL * [1, 26 / 24])


@pytest.mark.parametrize("center", ["auto", (12, 10)])
def test_centring_masks_what_lies_beyond_the_detector(load, center):
    scan = load(np.roll(FRAMES, (2, -3), (1, 2)), center=center)
    assert scan.valid.sum() == 18 * 23
    assert_array_equal(scan.frames, FRAMES * scan.valid)


@pytest.mark.parametrize("options", [{"crop": 45}, {"crop": (48, 40)}, {"binning": 3, "crop": 57}])
def test_a_stored_probe_follows_crop_and_binning(load, options):
    rows, columns = np.indices((64, 64)) - 32
    probe = np.exp(-(rows**2 + 2 * columns**2) * (1 / 14 + 0.02j))
    truth = 1 + 0.3 * np.sin(np.indices((90, 90)).sum(axis=0) / 5)
    scan = datasets.simulate(truth, probe, datasets.raster_positions((5, 5), (64, 64), 0.95))
    small = load(scan.frames, positions=scan.positions, probe=probe, **options)
    assert -MAGPIE(alpha=1, max_iter=20, random_state=0).fit(small).score(small) < 2e-3


@pytest.mark.parametrize(
    "options",
    [
        {"crop": 4000},
        {"crop": 2.5},
        {"binning": 0},
        {"center": (50, 1)},
        {"dark": np.ones((3, 3))},
        {"lazy": "yes"},
        {"dc": 1},
    ],
)
def test_bad_options_are_named(load, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        load(FRAMES, **options)
