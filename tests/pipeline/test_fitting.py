"""The fit of the whole scan: what it takes over from the trials, its end, and its reviews."""

import numpy as np
import pytest

from magpie_est import DataWarning, reconstruct
from magpie_est.estimators import fitted
from magpie_est.pipeline import fitting, modelling
from magpie_est.pipeline.fitting.fit import converge
from magpie_est.pipeline.modelling import Plan
from magpie_est.pipeline.slices import phase_contrast
from magpie_est.probes import defocus_of, other_defocus
from magpie_est.scan.maps import IDENTITY, affine_part
from tests.faults import METRES, Experiment, beam
from tests.pipeline.stages import (
    atoms,
    cleaned,
    crystal,
    deflected,
    expose_each,
    findings,
    planned,
    raster,
)


def completed(plan):
    return fitting.complete(fitting.begin(plan))


def test_the_whole_fit_goes_on_from_all_that_the_trials_have_found():
    e = Experiment()
    flicker = e.rng.uniform(0.7, 1.3, 130)
    e.expose(e.intensities() * flicker[:, None, None] + 20)
    e.given = e.true + e.rng.normal(0, 0.5, (130, 2))
    plan = planned(e.scan(geometry=None), max_iter=1, tol=0)
    first = fitting.begin(plan).first
    assert np.std(first.positions - e.true, axis=0).max() < 0.2
    np.testing.assert_array_equal(first.gains, plan.patch_fit.state.gains)
    assert np.median(first.background) == pytest.approx(20, rel=0.15)
    assert e.error(completed(plan).model) < 0.5 * e.error(completed(Plan(plan.job)).model)


def test_a_slope_is_followed_in_the_whole_fit():
    e = Experiment()
    expose_each(e, map(beam, 40 + 0.6 * (e.true[:, 1] - e.true[:, 1].mean())))
    job = cleaned(e.scan(probe=beam()), max_iter=15).choosing(n_probe_variations=4)
    fit = fitting.begin(Plan(job.noting(focus_slope=np.array([0, 0.6]))))
    assert fit.first.weights.any()
    fit = fitting.complete(fit)
    assert fit.state.focus_slope is not None and e.error(fit.model) < 0.06


def test_a_crystal_starts_at_the_contrast_that_the_trials_have_found():
    job = cleaned(crystal().scan(probe=beam(21)), n_slices=4, slice_spacing=12 * METRES)
    job = job.choosing(init=None).noting(crystal_contrast=0.35)
    assert phase_contrast(fitting.begin(Plan(job)).first) == pytest.approx(0.35, rel=0.25)


def test_the_user_is_warned_of_what_is_theirs_to_put_right():
    e = Experiment()
    e.beam = deflected(e.beam, [0, 4])
    with pytest.warns(DataWarning, match="off centre"):
        fitting.begin(Plan(cleaned(e.scan())))


def test_a_fit_that_runs_out_of_epochs_has_not_ended_and_is_not_reviewed():
    fit = completed(planned(Experiment().scan(), max_iter=2))
    assert not fit.has_ended and not fit.job.record.done and "unsettled" in findings(fit.job)


def test_more_effort_waits_for_a_stiller_image():
    job, epochs = modelling.grow_model(cleaned(Experiment().scan(), effort="quick")).job, []
    for effort in ("quick", "standard", "best"):
        fit = completed(Plan(job.noting(effort=effort)))
        assert fit.has_ended and fit.job.record.done == tuple(fitting.REVIEWS)
        epochs.append(fit.model.n_iter_)
    assert epochs[0] < epochs[1] < epochs[2]


@pytest.mark.parametrize("effort", ["quick", "best"])
def test_any_effort_gives_a_right_image_and_is_stored(effort):
    e = Experiment()
    model = reconstruct(e.scan(), effort=effort)
    assert e.error(model) < 0.04 and fitted.record_of(model).effort == effort


@pytest.mark.parametrize(("skip", "set_aside"), [((), (10, 100)), ("frames", ())])
def test_frames_that_the_model_cannot_explain_are_set_aside(skip, set_aside):
    e = Experiment()
    frames = e.expose()
    frames[[10, 100]] = frames[[100, 10]]
    fit = completed(planned(e.scan(), effort="quick", skip=skip))
    assert fit.job.record.set_aside == set_aside and (skip or e.error(fit.model) < 0.04)


@pytest.mark.parametrize("is_twin", [False, True])
def test_the_whole_image_has_the_last_word_on_its_twin(is_twin):
    e = atoms()
    job = planned(e.scan(), effort="quick").job.noting(twin_is_open=True)
    if is_twin:
        job = job.mapped(-IDENTITY).noting(probe=other_defocus(e.probe))
    fit = completed(Plan(job))
    np.testing.assert_allclose(affine_part(e.true, fit.model.positions_), IDENTITY, atol=0.01)
    assert defocus_of(fit.model.probe_) > 0 and findings(fit.job)["twin"]["skewness"] > 0.3


@pytest.mark.parametrize("skip", [(), "grid"])
def test_a_pattern_at_the_rasters_period_goes_into_the_probe(skip):
    e = Experiment()
    e.true = e.given = raster(11, 6.0)
    fit = converge(fitting.begin(planned(e.scan(), effort="quick", skip=skip)))
    state, error = fit.state, e.error(fit.model)
    rows, columns = np.indices(state.canvas.shape) * (2 * np.pi / 6)
    grid = np.exp(0.1j * np.cos(rows) + 0.05 * np.sin(rows + 2 * columns)).astype(np.complex64)
    state.object, state.probe = state.object * grid, state.probe / grid[:36, :36]
    fitted.restore(fit.model, state, fit.model.history_, True)
    fit = fitting.complete(fit)
    assert ("raster_grid" in findings(fit.job)) == (e.error(fit.model) < 1.3 * error) == (not skip)
