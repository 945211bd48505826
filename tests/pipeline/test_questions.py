import numpy as np
import pytest

from magpie_est import (
    MAGPIE,
    DataWarning,
    datasets,
    diagnose,
    estimate_resolution,
    find_orientation,
)
from magpie_est.cli.info import FLICKER
from magpie_est.solvers.beam import flicker
from tests.helpers import rebuilt, small_scan

SCAN, TRUTH = small_scan((32, 32), (8, 11), jitter=2, noise=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("orientation", ["+y+x", "-y-x", "+x-y"])
def test_the_orientation_is_found(orientation):
    np.testing.assert_array_equal(
        find_orientation(SCAN.oriented(orientation)).positions, SCAN.positions
    )


def test_without_a_probe_the_twin_is_mentioned():
    with pytest.warns(DataWarning, match="twin"):
        found = find_orientation(SCAN.with_probe(None).oriented("+x+y"))
    np.testing.assert_array_equal(abs(found.positions), SCAN.positions)


def test_a_featureless_object_gives_a_thin_margin():
    scan = datasets.simulate(
        np.ones(TRUTH.shape), SCAN.probe, SCAN.positions, noise=1, random_state=0
    )
    with pytest.warns(DataWarning, match="uncertain"):
        find_orientation(scan)


def test_bad_frames_and_a_miscentred_beam_are_reported():
    assert diagnose(SCAN).findings == []
    frames = SCAN.frames.copy()
    frames[3], frames[10, 5, 5] = 0, 1e12
    diagnosis = diagnose(rebuilt(SCAN, frames=frames))
    assert (list(diagnosis.blank), list(diagnosis.absurd), len(diagnosis.good)) == ([3], [10], 86)
    (finding,) = diagnose(rebuilt(SCAN, frames=np.roll(SCAN.frames, 4, 1))).findings
    assert "off centre" in finding


def test_fewer_photons_give_a_coarser_resolution():
    model = MAGPIE(alpha=1, max_iter=20, tol=0, random_state=0)
    bright, dim = (
        estimate_resolution(model, small_scan((32, 32), (14, 14), noise=n)[0]).resolution
        for n in (1, 3000)
    )
    assert 1 <= bright < 0.75 * dim < np.inf


def test_an_inverted_mask_is_reported():
    bad = np.zeros(SCAN.frame_shape, bool)
    bad[:, 3] = True
    assert not diagnose(rebuilt(SCAN, valid=~bad)).findings
    assert "Only 3.1 % of the pixels" in diagnose(rebuilt(SCAN, valid=bad)).findings[0]


def test_strong_absorption_is_no_flicker_but_one_dim_frame_is():
    positions = 5.0 * np.indices((30, 30)).reshape(2, -1).T
    truth, probe = datasets.photo_object((210, 210)), datasets.zone_plate((64, 64))
    totals = datasets.simulate(truth, probe, positions).frames.sum(axis=(1, 2))
    assert flicker(totals, positions).max() < FLICKER
    totals[400] *= 0.02
    assert flicker(totals, positions).max() > FLICKER
