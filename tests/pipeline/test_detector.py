"""Faulty pixels are found, and real features are not taken for them."""

import numpy as np
import pytest

from magpie_est import Scan, datasets
from magpie_est.pipeline.cleaning.detector import find_detector_faults
from tests.faults import Experiment, beam

E = Experiment()
CLEAN = E.expose()


def marked(where):
    mask = np.zeros((36, 36), bool)
    mask[where] = True
    return mask


GAP, SPOTS = marked(np.s_[20:23]) | marked(np.s_[:, 9]), marked(([2, 15, 30], [31, 21, 4]))
SHADOW = marked(np.s_[16:21, 15:20])


@pytest.mark.filterwarnings("ignore:frames has")
@pytest.mark.parametrize("dc", ["center", "corner"])
@pytest.mark.parametrize(
    ("mask", "value", "dtype"),
    [
        (GAP, 0, np.uint16),
        (GAP, -7, np.int32),
        (GAP, 2.0**32, np.float32),
        (GAP, 999, np.float64),
        (marked(([4, 32], [30, 6])), np.random.default_rng(0).poisson(2e4, CLEAN.shape), np.int32),
        (SHADOW, 0, np.int64),
        (SPOTS, np.random.default_rng(0).poisson(2e4, CLEAN.shape), np.uint32),
        (SPOTS, np.random.default_rng(0).uniform(1e5, 1e6, CLEAN.shape), np.float32),
    ],
)
def test_faulty_pixels_are_found_whatever_marks_them(mask, value, dtype, dc):
    frames = np.where(mask, value, CLEAN).astype(dtype)
    if dc == "corner":
        frames, mask = (np.fft.ifftshift(x, axes=(-2, -1)) for x in (frames, mask))
    faults = find_detector_faults(Scan(frames, E.true, dc=dc))
    np.testing.assert_array_equal(faults.bad, mask)
    assert faults.saturation is None


def test_saturation_is_found():
    faults = find_detector_faults(Scan(np.minimum(CLEAN, 3000), E.true))
    assert faults.saturation == 3000 and not faults.bad.any()


def bragg_spots():
    y, x = np.indices((112, 112))
    crystal = np.exp(0.5j * (np.cos(2 * np.pi * y / 4) + np.cos(2 * np.pi * x / 3)))
    return datasets.simulate(
        crystal, np.full((36, 36), 0.5), np.round(E.true), noise=1, random_state=0
    )


@pytest.mark.parametrize(
    "make",
    [
        E.scan,
        bragg_spots,
        lambda: datasets.simulate(E.truth, beam(counts=40), E.true, noise=1, random_state=0),
        lambda: datasets.simulate(E.truth, beam(), E.true),
        lambda: datasets.make_scan(random_state=0)[0],
        lambda: datasets.make_scan("circuit", noise=0)[0],
    ],
    ids=["clean", "crystal", "sparse", "noise-free", "speckle", "noise-free speckle"],
)
def test_real_features_are_left_alone(make):
    faults = find_detector_faults(make())
    assert not faults.bad.any() and faults.saturation is None


@pytest.mark.filterwarnings("error")
def test_pixels_that_the_file_masks_raise_no_warning():
    assert not find_detector_faults(Scan(CLEAN, E.given, valid=~GAP)).bad.any()


def test_the_side_lobes_of_a_pinhole_are_not_hot():
    pinhole = 4.0 * (np.hypot(*(np.indices((36, 36)) - 18)) < 9)
    frames = np.random.default_rng(0).poisson(E.intensities(pinhole))
    assert not find_detector_faults(Scan(frames, E.given)).hot.any()
