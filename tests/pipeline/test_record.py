"""One record holds all that was decided, so a job can be stopped anywhere, and scores its file."""

import shutil
import warnings
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from magpie_est import Scan, calibrate, load_result, load_scan, reconstruct, save_result
from magpie_est.estimators import fitted
from magpie_est.scan.maps import affine_part, rotation
from tests.faults import Experiment
from tests.helpers import NEAR_FIELD, assert_same_bits, rebuilt, small_scan

FIXTURES = Path(__file__).parents[1] / "io" / "fixtures"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def messy(e):
    """A hot pixel, a blank frame, a frame of noise and a turn."""
    e.expose()[:, 4, 30] = e.rng.poisson(5e4, 130)
    e.frames[3], e.frames[40] = 0, e.rng.poisson(900, (36, 36))
    e.given = e.true @ rotation(0.7)


def shaky(e):
    e.expose(sum(e.intensities(np.roll(e.beam, shift, 1)) for shift in (-1, 2)) / 2)


def misplaced(e):
    """Two frames in each other's places, which only the fit shows: it takes a second one."""
    frames = e.expose()
    frames[[10, 100]] = frames[[100, 10]]


SCANS = {"messy": messy, "shaky": shaky, "misplaced": misplaced}
OPTIONS = [
    {},
    {"skip": "probe"},
    {"tol": 0, "max_iter": 14},
    {"max_iter": 9},
    {"orientation": "+y+x", "refine_gains": False, "alpha": 1.0},
    {"descan": True, "detector_gain": 2.0, "refine_positions": True, "max_iter": 25, "tol": 0},
]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """A job that is left alone, with the checkpoint of each epoch of each of its fits."""

    @cache
    def run(name, number):
        folder, e, checkpoints = tmp_path_factory.mktemp(name), Experiment(), []
        SCANS[name](e)
        np.savez(source := folder / "scan.npz", data=e.frames, positions=e.given, probe=e.probe)

        def save(model):
            checkpoints.append(folder / f"{len(checkpoints)}.h5")
            save_result(model, checkpoints[-1])

        return source, reconstruct(source, callback=save, n_jobs=1, **OPTIONS[number]), checkpoints

    return run


jobs = st.sampled_from(
    [("messy", 0), ("messy", 5), ("shaky", 1), ("shaky", 3), *(("misplaced", n) for n in (0, 2, 4))]
)


def assert_same_end(resumed, model):
    assert_same_bits(resumed, model)
    assert str(resumed.report_) == str(model.report_)
    assert resumed.report_.codes == model.report_.codes and resumed.n_iter_ == model.n_iter_


@settings(max_examples=14)
@given(jobs, st.floats(0, 1))
@example(("shaky", 1), 0.1)
@example(("misplaced", 0), 0.2)
@example(("misplaced", 2), 0.49)  # the last epoch of its first fit
@example(("messy", 0), 1.0)
def test_a_job_killed_at_any_epoch_resumes_to_the_same_end(alone, job, when):
    source, model, checkpoints = alone(*job)
    checkpoint = checkpoints[min(int(when * len(checkpoints)), len(checkpoints) - 1)]
    assert load_result(checkpoint).report_.verdict == "unfinished"
    assert_same_end(reconstruct(source, resume=checkpoint), model)


@pytest.mark.parametrize("epoch", [5, 14, 20])
def test_so_does_one_that_its_callback_stops(alone, epoch):
    source, model, checkpoints = alone("misplaced", 2)
    assert len(checkpoints) == 28 and "unexplained_frames" in model.report_.codes
    epochs = iter(range(1, 29))
    stopped = reconstruct(source, callback=lambda _: next(epochs) == epoch, n_jobs=1, **OPTIONS[2])
    assert_same_end(reconstruct(source, resume=stopped), model)


def test_a_job_that_ran_out_of_epochs_goes_on_to_the_same_end(alone, tmp_path):
    source, short, _ = alone("shaky", 3)
    assert "unsettled" in short.report_.codes
    save_result(short, tmp_path / "r.h5")
    resumed = reconstruct(source, resume=tmp_path / "r.h5", max_iter=20)
    assert_same_end(resumed, reconstruct(source, max_iter=20, n_jobs=1))


@settings(max_examples=14)
@given(jobs, st.booleans(), st.randoms(use_true_random=False))
def test_a_result_scores_its_own_file(alone, job, is_loaded, random):
    source, model, _ = alone(*job)
    misfit, scan = model.history_["misfit"][-1], load_scan(source)
    if is_loaded:
        save_result(model, source.with_suffix(".h5"), overwrite=True)
        model = load_result(source.with_suffix(".h5"))
    assert -model.score(scan) == pytest.approx(misfit, rel=0.02)
    some = sorted(random.sample(range(len(scan)), 100))
    assert misfit / 1.5 < -model.score(scan[some]) < 1.5 * misfit
    assert model.predict(scan).shape == model.predict(scan.frames).shape == scan.shape
    np.testing.assert_allclose(model.predict(scan[some]), model.predict(scan)[some], 1e-3, 1e-2)


def test_a_result_scores_a_scan_that_is_corrected_already_and_continues_on_its_file(alone):
    source, model, checkpoints = alone("messy", 0)
    scan, misfit = load_scan(source), model.history_["misfit"][-1]
    corrected = scan[np.arange(130) != 3].with_result(model)[np.arange(129) != 39]
    assert -model.score(corrected) == pytest.approx(misfit, rel=0.02)
    again = load_result(checkpoints[-1]).set_params(warm_start=True, max_iter=2, tol=0).fit(scan)
    assert -again.score(scan) == pytest.approx(misfit, rel=0.05)


@pytest.mark.parametrize("engine", ["compiled", "array"])
def test_a_scan_that_lacks_the_near_fields_geometry_takes_the_fits(engine):
    scan, _ = small_scan(geometry=NEAR_FIELD, noise=0.01)
    model = reconstruct(scan, engine=engine, skip="all", max_iter=4, tol=0)
    bare = Scan(scan.frames, scan.positions, dc="center")
    assert -model.score(bare) == pytest.approx(model.history_["misfit"][-1], rel=1e-3)


def test_a_fit_from_a_result_keeps_its_list_of_dropped_frames(alone):
    source, model, _ = alone("messy", 0)
    again = reconstruct(source, start=model, max_iter=2, tol=0)
    assert again.report_.frames_left_out.tolist() == [3, 40]
    assert -again.score(load_scan(source)) < 1.3 * model.history_["misfit"][-1]


def test_calibrate_gives_the_scan_that_is_fitted(alone):
    source, model, _ = alone("messy", 0)
    # The growth of the model goes on to mend what is left of the turn.
    scan, given = calibrate(load_scan(source)), fitted.state_of(model).given_positions
    turn = affine_part(scan.positions, given)
    np.testing.assert_allclose(turn, np.eye(2), atol=0.01)
    rest = given - scan.positions @ turn
    np.testing.assert_allclose(rest - rest.mean(axis=0), 0, atol=1e-6)
    quick = reconstruct(source, effort="quick", refine_positions=False, max_iter=1)
    np.testing.assert_allclose(scan.positions, quick.positions_, atol=1e-6)


def test_other_data_are_refused(alone):
    source, _, checkpoints = alone("messy", 0)
    scan = load_scan(source)
    for other in (
        scan[1:],
        scan.with_positions(scan.positions * 1.01),
        rebuilt(scan, frames=scan.frames * 2),
    ):
        with pytest.raises(ValueError, match="other data"):
            reconstruct(other, resume=checkpoints[0])


# From format 3 on, the stored result of each format is a checkpoint after three epochs.
CHECKPOINTS = ["checkpoint_v2.h5", *sorted(x.name for x in FIXTURES.glob("result_v[3-9].h5"))]


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_stored_checkpoint_scores_its_file_and_resumes(name):
    stored, source = load_result(FIXTURES / name), FIXTURES / "scan_v2.npz"
    assert (stored.n_iter_, stored.report_.verdict) == (3, "unfinished")
    misfit = -stored.score(load_scan(source))
    assert 0.5 < misfit / stored.history_["misfit"][-1] < 1.3
    model = reconstruct(source, resume=FIXTURES / name)
    assert model.converged_ and -model.score(load_scan(source)) < 0.8 * misfit
    # From format 4 on, the sentences on the fitted model come only with the verdict.
    later = model.report_.corrections[len(stored.report_.corrections) :]
    assert model.report_.corrections == (*stored.report_.corrections, *later)
    assert not later or name == "result_v4.h5"
    assert model.report_.frames_left_out.tolist() == [5]
    assert model.report_.pixels_left_out.tolist() == [[2, 12]]


@pytest.mark.parametrize("name", ["result_v1.h5", "result_v2.h5"])
def test_a_result_of_an_earlier_format_resumes(name):
    lengths = {"wavelength": 1e-10, "pixel_size": 2e-8, "position_unit": "px"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = reconstruct(FIXTURES / "scan_v1.npz", resume=FIXTURES / name, max_iter=9, **lengths)
    assert model.n_iter_ == 9 and model.history_["misfit"][-1] < model.history_["misfit"][5]


def test_a_record_that_does_not_fit_its_arrays_is_refused(tmp_path):
    with h5py.File(shutil.copy(FIXTURES / "result_v3.h5", tmp_path), "a") as file:
        del file["record/loaded"]
        file["record/loaded"] = np.zeros((3, 2))
    with pytest.raises(ValueError, match="record does not fit"):
        load_result(tmp_path / "result_v3.h5")
