"""The choices that follow the noise, on whole jobs."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import magpie_est.pipeline
from magpie_est import datasets, reconstruct
from magpie_est.datasets import instruments
from magpie_est.pipeline import limits
from magpie_est.pipeline.starting import scatter
from magpie_est.pipeline.starting.pupil import Beats
from magpie_est.scan.maps import MIRROR, affine_part, rotation
from tests.faults import Experiment, beam, specimen
from tests.helpers import rebuilt, slow

PIPELINE = Path(magpie_est.pipeline.__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore:frames has")


@pytest.fixture(scope="module")
def counted():
    e = Experiment()
    return e, reconstruct(e.scan())


@pytest.mark.parametrize(("unit", "read_noise"), [(0.01, 0), (400, 0), (1, 0.3)])
def test_the_unit_and_a_little_read_noise_change_nothing(counted, unit, read_noise):
    e, model = counted
    frames = unit * (e.frames + np.random.default_rng(0).normal(0, read_noise, e.frames.shape))
    other = reconstruct(rebuilt(e.scan(), frames=frames))
    assert other.report_.codes == model.report_.codes and other.report_.verdict == "trustworthy"
    assert other.report_.figures["detector_gain"] == pytest.approx(unit, rel=0.25)
    assert e.error(other) == pytest.approx(e.error(model), abs=0.003)


def test_frames_without_noise_stop_by_themselves():
    e = Experiment()
    e.frames = e.intensities()
    model = reconstruct(e.scan())
    assert model.n_iter_ < 150 and model.report_.verdict == "trustworthy" and e.error(model) < 0.03


def test_the_user_can_state_the_noise(counted):
    scan = counted[0].scan()
    figures = reconstruct(scan, detector_gain=2, read_noise=3, max_iter=2, tol=0).report_.figures
    assert (figures["detector_gain"], figures["read_noise"]) == (2, 3)
    with pytest.raises(ValueError, match="read_noise must be 0 or more"):
        reconstruct(scan, read_noise=-1)


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
def test_low_counts_get_the_loss_that_keeps_the_contrast():
    scan, truth = datasets.make_instrument_scan("frozen", frame_size=48, random_state=0)
    scan = scan.with_positions(truth.positions).with_probe(truth.probe)
    chosen = reconstruct(scan, skip="geometry")
    forced = reconstruct(scan, skip="geometry", noise_model="amplitude", object_constraint=None)
    assert {"noise_model", "object_constraint"} <= set(chosen.report_.codes)
    assert (forced.noise_model, forced.object_constraint) == ("amplitude", None)
    assert truth.error(chosen, outline=6) < 0.8 * truth.error(forced, outline=6)


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
def test_a_sample_that_absorbs_photons_keeps_its_magnitude_at_low_counts():
    e = Experiment()
    e.beam = beam(counts=5e3)
    assert reconstruct(e.scan(geometry=None)).object_constraint is None


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
@pytest.mark.parametrize(("absorption", "constraint"), [(0.4, None), (0, "phase")])
def test_faint_absorption_keeps_the_magnitude_free_but_a_fading_source_does_not(
    absorption, constraint
):
    def sample(rng, side):
        ice = instruments.vesicles(rng, side)
        return ice * np.exp(-absorption * np.angle(ice))

    rng = np.random.default_rng(0)
    scan, truth = replace(instruments.KINDS["frozen"](rng, 48), sample=sample).record(rng)
    fading = np.linspace(1, 0.96, len(scan))[:, None, None]
    scan = rebuilt(scan, frames=rng.binomial(scan.frames, fading), probe=truth.probe)
    model = reconstruct(scan.with_positions(truth.positions), skip="geometry", max_iter=2)
    assert model.object_constraint == constraint


def test_positions_that_are_wrong_only_near_the_edge_are_refined():
    e = Experiment()
    e.truth, e.given = specimen(size=176), datasets.spiral_positions(600, 4.3) + 10
    e.true = e.given + e.rng.normal(0, 0.7, (600, 2)) * (np.arange(600) >= 400)[:, None]
    model = reconstruct(e.scan(), max_iter=25, tol=0)
    assert "refine_positions" in model.report_.codes
    assert np.std(model.positions_ - e.true, axis=0).max() < 0.15


@pytest.mark.parametrize(("radius", "mirror"), [(0, np.eye(2)), (8, MIRROR), (-6, np.eye(2))])
def test_the_direct_fit_finds_the_turn_in_focus_and_out_of_it(radius, mirror):
    rng = np.random.default_rng(0)
    microscope = replace(instruments.KINDS["atoms"](rng, 40), turn=0)
    scan, _ = replace(microscope, beam=instruments.lens(40, 0.2, radius)).record(rng)
    spoilt = mirror @ rotation(1.1)
    pupil = Beats(scan.with_positions(scan.positions @ spoilt)).fit(turns=True)
    assert pupil.is_clear
    np.testing.assert_allclose(abs(spoilt @ pupil.linear), np.eye(2), atol=0.03)


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
@pytest.mark.parametrize("kind", ["pinhole", "atoms", *slow("zone_plate", "speckle", "frozen")])
def test_a_whole_instrument_needs_no_settings(kind):
    scan, truth = datasets.make_instrument_scan(kind, frame_size=48, random_state=0)
    model = reconstruct(scan)
    if kind in ("atoms", "frozen"):
        # The turn is found to a degree or two, which this error counts in full. The twin has 1.
        assert truth.error(model, outline=6) < 0.25
        turn = affine_part(truth.positions, model.positions_)
        np.testing.assert_allclose(turn, np.eye(2), atol=np.radians(2))
    else:
        assert truth.error(model) < 0.15
    assert model.report_.verdict != "failed" and not len(model.report_.pixels_left_out)


def test_every_threshold_has_its_reason_and_its_use():
    table = (PIPELINE / "limits.py").read_text()
    sources = "".join(path.read_text() for path in PIPELINE.parent.rglob("*.py"))
    names = [name for name in vars(limits) if name.isupper()]
    assert names == re.findall(r"^([A-Z_]+) = .*  # \w", table, re.M)
    assert all(f"limits.{name}" in sources for name in names)


def test_the_manual_lists_every_code():
    steps = "".join(path.read_text() for path in PIPELINE.rglob("*.py"))
    codes = set(re.findall(r'(?:correction|doubt|Finding|_finding)\(\s*(?:job, )?"(\w+)"', steps))
    manual = "".join(path.read_text() for path in (Path(__file__).parents[2] / "docs").glob("*.md"))
    assert len(codes) > 20 and not {code for code in codes if f"`{code}`" not in manual}


@pytest.mark.parametrize("is_plan_stored", [True, False])
def test_a_searched_scan_is_as_wide_as_its_plan(is_plan_stored):
    plan = datasets.spiral_positions(2000, 1)
    strayed = plan + np.random.default_rng(0).normal(0, 3, plan.shape)
    given, true = (plan, strayed) if is_plan_stored else (strayed, plan)
    found = true @ np.linalg.lstsq(true - true.mean(0), given)[0]  # as near to the file as can be
    scales = np.diag(affine_part(true, scatter._as_wide_as_planned(found, given)))
    np.testing.assert_allclose(scales, 1, atol=0.02)
