"""Each step of the second stage finds what the file had wrong, before any fit of the whole scan.

The lag, the jumps of flux, joined scans and scattered positions are in `test_untidy.py`, and the
wide beam and the tilted surface in `test_instrument.py`.
"""

import numpy as np
import pytest
from scipy import ndimage

from magpie_est import MAGPIE, datasets
from magpie_est.estimators import fitted
from magpie_est.pipeline.starting import twin
from magpie_est.probes import defocus_of
from magpie_est.scan.maps import MIRROR, affine_part, rotation
from tests.faults import Experiment, beam
from tests.pipeline.stages import atoms, crystal, findings, started


def map_left(e, job):
    """The linear map that is left between the true positions and the job's."""
    return affine_part(e.true, job.scan.positions)


def test_a_right_start_is_kept_and_its_probe_is_refined():
    e = Experiment()
    job = started(e.scan())
    assert not job.record.findings and np.array_equal(job.scan.positions, e.true)
    assert abs(defocus_of(job.record.probe) - 40) < abs(defocus_of(e.probe) - 40)


def test_a_probe_that_the_user_holds_is_not_changed():
    e = Experiment()
    np.testing.assert_array_equal(started(e.scan(), refine_probe=False).record.probe, e.probe)


def test_too_few_frames_for_a_trial_still_get_a_probe():
    job = started(Experiment().scan(probe=None)[:10])
    assert job.record.probe.shape == (36, 36) and not job.record.findings


def test_a_probe_and_a_turn_are_found_together():
    e = Experiment()
    e.given = e.true @ MIRROR @ rotation(0.5)
    job = started(e.scan(probe=None, geometry=None))
    assert {"guessed_probe", "mapped_positions", "twin"} <= set(findings(job))
    sign = np.sign(np.trace(map_left(e, job)))  # the twin is as good
    np.testing.assert_allclose(sign * map_left(e, job), np.eye(2), atol=0.03)
    assert sign * defocus_of(job.record.probe) == pytest.approx(40, rel=0.15)


def test_a_stored_probe_is_not_replaced_for_the_flickers_sake():
    e = Experiment()
    e.expose(e.intensities() * e.rng.uniform(0.2, 1.8, (130, 1, 1)))
    assert not started(e.scan()).record.findings


def test_a_thick_crystal_gets_slices_and_its_turn():
    e = crystal()
    e.given = e.true @ rotation(2.0)
    job = started(e.scan())
    assert job.parameters["n_slices"] > 1 and job.record.crystal_contrast > 0.2
    np.testing.assert_allclose(map_left(e, job), np.eye(2), atol=0.03)


def test_a_wrong_step_is_scaled():
    e = Experiment()
    e.given = 0.87 * e.true
    np.testing.assert_allclose(map_left(e, started(e.scan())), np.eye(2), atol=0.02)


@pytest.mark.parametrize("angle", [0.4, 0.4 + np.pi])
def test_of_two_twins_electrons_get_the_one_whose_atoms_advance_the_phase(angle):
    e = atoms()
    e.given = e.true @ rotation(angle)
    job = started(e.scan(probe=None))
    assert findings(job)["twin"]["skewness"] > 0.3 and job.record.twin_is_open
    np.testing.assert_allclose(map_left(e, job), np.eye(2), atol=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_atoms_that_a_pixels_blur_would_merge_still_show_the_sign_of_the_phase(sign):
    y, x = np.indices((96, 96)) * 2 * np.pi / 5.2
    waves = sum(np.cos(y * np.sin(a) + x * np.cos(a)) for a in np.arange(3) * 2 * np.pi / 3)
    honeycomb = np.exp(0.3j * sign * np.exp(-4 * (waves + 1.5))).astype(np.complex64)
    scan = datasets.simulate(honeycomb, beam(), 7 * np.indices((9, 9)).reshape(2, -1).T)
    model = MAGPIE(init=honeycomb, max_iter=1).fit(scan)
    assert sign * twin.phase_skewness(fitted.state_of(model), scan.frame_shape) > 0


def test_a_random_phase_shows_no_sign():
    detail = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 2)
    assert twin.skewness_of(detail) == 0
