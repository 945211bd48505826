"""The verdict on awkward scans, the measured resolution, and a sample that changes."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import ndimage

from magpie_est import (
    MAGPIE,
    estimate_resolution,
    load_result,
    plotting,
    reconstruct,
    save_result,
)
from magpie_est.cli import main
from magpie_est.metrics import image_error
from magpie_est.pipeline.fitting import changes
from magpie_est.pipeline.judging import bowl
from magpie_est.pipeline.modelling import escape
from magpie_est.pipeline.modelling.low_counts import assume_electron_optics, drop_evaded_aperture
from magpie_est.pipeline.modelling.plan import first_draft, with_rich_model
from tests.faults import Experiment, beam, specimen
from tests.pipeline.stages import cleaned, findings, raster

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS, COLUMNS = np.indices((112, 112))


def at(positions):
    e = Experiment()
    e.true = e.given = positions
    return e


def objections(report):
    return [finding.code for finding in report.findings if finding.advice]


@pytest.fixture(scope="module")
def sound():
    e = Experiment()
    return e, reconstruct(e.scan())


@pytest.fixture(scope="module")
def dim():
    e = Experiment()
    e.beam, e.given = beam(counts=4e3), e.true[:, ::-1]
    return e, reconstruct(e.scan())


def test_a_sound_scan_leaves_nothing_open(sound):
    report = sound[1].report_
    assert report.verdict == "trustworthy" and report.error < 0.05
    assert "under a blur of 2.4 pixels" in report.evidence[0]


def test_the_stated_error_follows_the_noise(dim):
    e, model = dim
    e.truth, blurred = (ndimage.gaussian_filter(x, 1) for x in (e.truth, model.reconstruction_))
    true = image_error(e.placed(model, blurred), e.truth, e.inside)
    assert 0.5 < model.report_.error / true < 2


@pytest.mark.parametrize(
    "positions",
    [np.full((60, 2), 30.0), np.c_[np.full(100, 30.0), 8 + 0.6 * np.arange(100)]],
    ids=["spot", "line"],
)
def test_positions_that_span_no_area_are_not_trusted(positions):
    report = reconstruct(at(positions).scan(), effort="quick").report_
    assert report.verdict != "trustworthy" and report.error > 0.2
    assert {"ambiguous", "no_sample"} & set(objections(report))


def test_a_line_is_no_fault_with_a_known_probe():
    e = at(np.c_[np.full(100, 30.0), 8 + 0.6 * np.arange(100)])
    e.probe = e.beam
    report = reconstruct(e.scan(), effort="quick", refine_probe=False).report_
    assert report.figures["error_from_ambiguous"] == 0


def test_a_step_as_wide_as_the_beam_gets_a_large_error():
    e = at(raster(5, 17, corner=2.0))
    model = reconstruct(e.scan(), effort="quick")
    assert e.error(model) > 0.3 and model.report_.error > 0.3
    assert model.report_.figures["error_from_undetermined"] > 0.2


@pytest.mark.parametrize("fault", ["empty field", "stuck stage"])
def test_frames_that_are_all_alike_show_no_sample(fault):
    e = Experiment()
    if fault == "empty field":
        e.truth = np.ones_like(e.truth)
    else:
        e.true = np.full_like(e.true, 30.0)
    report = reconstruct(e.scan(), effort="quick").report_
    assert report.verdict == "failed" and "no_sample" in objections(report)


def test_a_grating_that_the_probe_has_taken_is_named():
    e = at(raster(11, 5))
    e.truth = specimen(strength=0.5) * np.exp(0.5j * np.sin(2 * np.pi * COLUMNS / 5))
    model = reconstruct(e.scan(probe=None, geometry=None))
    assert e.error(model) > 0.3 and objections(model.report_) == ["in_step"]


@pytest.mark.parametrize(
    "truth",
    [
        np.exp((1j - 0.3) * ndimage.gaussian_filter(1.0 * (COLUMNS > 55), 0.8)),
        np.exp(-1j * ((ROWS - 55) ** 2 + (COLUMNS - 55) ** 2) / 250),
    ],
    ids=["knife edge", "lens"],
)
def test_a_sample_that_deflects_the_beam_is_not_taken_for_a_moving_beam(truth):
    e = Experiment()
    e.truth = truth.astype(np.complex64)
    assert reconstruct(e.scan()).report_.verdict == "trustworthy"


@pytest.mark.parametrize("seed", range(8))
def test_a_bowl_stands_out_from_any_samples_own_features(seed):
    flat = specimen(seed)[30:80, 30:80]
    phase = 0.002 * ((ROWS - 25) ** 2 + (COLUMNS - 25) ** 2)[:50, :50]
    with_bowl, without = bowl.measure(flat * np.exp(1j * phase), 1), bowl.measure(flat, 1)
    assert without.prominence < bowl.STANDS_OUT < with_bowl.prominence
    assert with_bowl.rms == pytest.approx(phase.std(), rel=0.3)


@pytest.mark.slow
def test_a_smear_along_a_spiral_is_named():
    def path(share):
        angle = np.sqrt(np.pi * (5 * (np.arange(120) + share) + 6))
        return 38 + 2 / np.pi * angle[:, None] * np.c_[np.cos(angle), np.sin(angle)]

    e, expected = at(path(0)), 0
    for e.true in map(path, (-0.4, -0.2, 0.2, 0.4, 0)):
        expected = expected + e.intensities() / 5
    e.expose(expected)
    assert "smeared" in objections(reconstruct(e.scan()).report_)


@pytest.mark.slow
def test_a_thick_sample_in_one_slice_is_told_of_slices():
    (e := Experiment()).thicken()
    assert "n_slices" in reconstruct(e.scan(), n_slices=1).report_.advice[0]


@pytest.mark.parametrize("unit", [1.0, 0.037])
def test_stored_amplitudes_are_squared_and_counts_are_not(unit):
    e = Experiment()
    counts = e.expose() * unit
    e.frames = counts.astype(np.float32)
    assert "amplitudes" not in findings(cleaned(e.scan()))
    e.frames = np.sqrt(counts).astype(np.float32)
    job = cleaned(e.scan())
    assert "amplitudes" in findings(job)
    np.testing.assert_allclose(job.cleaned.frames, counts, rtol=1e-5)


def test_a_sample_that_slips_is_put_back_even_after_a_resume(tmp_path):
    e = at(raster(12, 4) + np.random.default_rng(0).uniform(0, 1, (144, 2)))
    e.true = e.given + np.outer(np.arange(144) >= 72, [0, 4])
    scan = e.scan()
    interrupted = reconstruct(scan, callback=lambda model: model.n_iter_ == 3, momentum=0.7)
    save_result(reconstruct(scan, resume=interrupted, callback=None), tmp_path / "result.h5")
    model = load_result(tmp_path / "result.h5")
    assert model.momentum == 0.7
    slip = next(x.figures for x in model.report_.findings if x.code == "slip")
    assert abs(slip["frame"] - 72) <= 2 and slip["pixels"] == pytest.approx([0, 4], abs=0.5)
    assert model.report_.verdict == "trustworthy" and e.error(model) < 0.12


def test_a_drift_is_no_slip():
    given = raster(20, 3)
    drift = 1.5 * np.sin(np.linspace(0, 12, 400))[:, None] * [1, 0.5]
    assert changes._step_in_positions(given, given + drift) is None
    slipped = given + drift / 5 + np.outer(np.arange(400) >= 170, [2, 0])
    assert changes._step_in_positions(given, slipped).frame == 170


@pytest.mark.slow
def test_a_sample_that_is_replaced_is_doubted_at_about_that_frame():
    e = at(raster(12, 4) + np.random.default_rng(0).uniform(0, 1, (144, 2)))
    before, e.truth = e.expose(), specimen(9)
    e.expose()[:72] = before[:72]
    report = reconstruct(e.scan()).report_
    change = next(x.figures for x in report.findings if x.code == "sample_changes")
    assert report.verdict != "trustworthy" and abs(change["frame"] - 72) <= 12


def test_a_fit_that_lacks_a_vortex_is_shaken_loose():
    e = Experiment()
    e.truth = e.truth * np.exp(2j * np.arctan2(ROWS - 55.5, COLUMNS - 55.5)).astype(np.complex64)
    job = with_rich_model(cleaned(e.scan()))
    stalled = first_draft(job, job.effort.patch)
    assert escape.shake_loose(stalled).unexplained < 0.5 * stalled.unexplained


def test_the_resolution_is_measured_and_says_when_it_never_crosses(sound, dim):
    bright, faint = sound[1].report_, dim[1].report_
    assert bright.frc_resolution == 1 and "never falls" in " ".join(bright.evidence)
    assert 1.2 < faint.frc_resolution < 4 and faint.figures["frc_crosses"]


def test_the_curve_is_stored_and_plotted(dim, tmp_path):
    save_result(dim[1], tmp_path / "result.h5")
    model = load_result(tmp_path / "result.h5")
    ax = plotting.plot_frc(model, Figure().subplots())
    assert ax.lines[0].get_ydata().tolist() == dim[1].report_.figures["frc_curve"]["correlation"]
    assert f"{model.report_.frc_resolution * 0.1:.3g} nm" in ax.get_title()
    assert any("Ring" in panel.get_title() for panel in plotting.plot_summary(model).axes)
    with pytest.raises(ValueError, match="estimate_resolution"):
        plotting.plot_frc(MAGPIE(max_iter=1).fit(dim[0].scan()))


def test_separate_fits_use_the_corrections_and_agree_with_the_report(dim):
    e, model = dim
    separate = estimate_resolution(model, e.scan(probe=None)).resolution
    assert separate == pytest.approx(model.report_.frc_resolution, rel=0.4)


def test_the_json_has_the_resolution(sound, tmp_path, capsys):
    e = sound[0]
    np.savez(tmp_path / "scan.npz", data=e.frames, positions=e.given, probe=e.probe)
    main(["reconstruct", str(tmp_path / "scan.npz"), "-o", str(tmp_path / "r.h5"), "--json"])
    assert json.loads(capsys.readouterr().out)[0]["frc_resolution"] == 1


def test_an_aperture_that_a_grid_evades_is_given_up():
    e = at(raster(14, 5, corner=2.0))
    e.truth, e.probe = specimen(strength=0.1), e.beam
    e.beam = e.beam * np.exp(0.4j * np.sin(2 * np.pi * (COLUMNS[:36, :36] - 2) / 5))
    job = assume_electron_optics(with_rich_model(cleaned(e.scan())))
    held = first_draft(job, job.effort.patch)
    assert held.best.state.aperture is not None
    assert drop_evaded_aperture(held).best.state.aperture is None
