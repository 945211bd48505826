"""The model grows by each part that the frames need, and by no other."""

import numpy as np
import pytest
from scipy import ndimage

from magpie_est import reconstruct
from magpie_est.physics.source import fly_path, gaussian_source, mode_shares, source_modes
from magpie_est.pipeline import fitting, modelling
from magpie_est.pipeline.modelling.plan import BOLD, CALM
from magpie_est.pipeline.slices import thickness_of
from magpie_est.scan.maps import affine_part
from tests.faults import GEOMETRY, METRES, Experiment, beam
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

pytestmark = pytest.mark.filterwarnings("ignore:frames has")
RICH = {"refine_positions", "refine_gains", "refine_background", "restrain"}
SLICES = {"n_slices": 4, "slice_spacing": 12 * METRES}


def chosen(plan):
    """The settings that the plan has switched on."""
    return {name: value for name, value in plan.job.record.settings.items() if value}


def test_a_sound_scan_gets_the_rich_model_with_its_shortcuts_and_nothing_more():
    plan = planned(Experiment().scan())
    assert set(chosen(plan)) - {"momentum"} == RICH | {"whole_object", "init"}
    assert not plan.job.record.findings and not plan.job.record.optics
    assert plan.job.record.first_alpha == BOLD and plan.job.record.probe.ndim == 2


def test_what_the_user_has_set_is_not_chosen():
    e = Experiment()
    e.vary()
    settings = {"n_probe_modes": 1, "n_probe_variations": 0, "refine_gains": False}
    job = planned(e.scan(), **settings).job
    assert not settings.keys() & job.record.settings.keys()
    assert settings.items() <= job.parameters.items() and job.record.probe.ndim == 2


def test_a_scan_of_few_frames_begins_calmly():
    assert planned(Experiment().scan()[:20]).job.record.first_alpha == CALM


# Shortcuts.


def test_centres_of_mass_that_mislead_are_not_used():
    # The raster samples a fine lattice too coarsely, and so they show a broad wave.
    e = Experiment()
    e.beam, e.probe, e.true = beam(15), beam(15), raster(12, 4.0)
    e.given, e.truth = e.true, e.truth * np.exp(1j * np.sin(2 * np.pi * np.arange(112) / 4.4))
    plan = planned(e.scan(geometry=None))
    assert not {"init", "whole_object"} & set(chosen(plan))
    assert {"init", "whole_object"} <= set(findings(plan.job))


def test_a_fit_that_has_stalled_without_a_vortex_is_shaken_loose():
    e = Experiment()
    around = np.add.outer(1j * (np.arange(112) - 52.6), np.arange(112) - 54.3)
    e.truth = e.truth * around / np.sqrt(abs(around) ** 2 + 1)
    plan = planned(e.scan(geometry=None), max_iter=1, tol=0)
    assert e.error(fitting.complete(fitting.begin(plan)).model) < 0.1


# Low counts.


def dim(counts):
    e = atoms()
    e.beam = beam(counts=counts)
    return e


def test_few_electrons_get_poissons_loss_a_pure_phase_and_an_aperture():
    plan = planned(dim(4e3).scan())
    assert {"noise_model": "poisson", "object_constraint": "phase"}.items() <= chosen(plan).items()
    assert 0.1 < plan.job.record.aperture.mean() < 0.4 and "refine_background" not in chosen(plan)


def test_read_noise_makes_amplitudes_the_better_loss():
    e = dim(4e3)
    e.frames = e.expose() + e.rng.normal(0, 1, (130, 36, 36))
    assert chosen(planned(e.scan()))["noise_model"] == "amplitude"


def test_the_aperture_is_given_up_if_the_beam_has_light_beyond_it():
    e = Experiment()
    e.beam = beam() + 0.2 * deflected(beam(), [0, 13])
    record = planned(e.scan(probe=beam())).job.record
    assert record.aperture is None and not record.findings


@pytest.mark.parametrize(("counts", "constraint"), [(1e3, "phase"), (2e4, None)])
def test_photons_get_a_pure_phase_only_for_a_large_gain(counts, constraint):
    assert chosen(planned(dim(counts).scan(geometry=None))).get("object_constraint") == constraint


# Modes.


def moving(offsets, e=None):
    e = e or Experiment()
    e.beam = source_modes(e.beam[None], offsets, 8)
    return e


def flying():
    e = moving(fly_path(np.array([0.0, 5.0])))
    e.true = e.given = raster(12, 5.0)
    return e


SOURCES = {
    "round": lambda: moving(gaussian_source(0.8, 0.8)),
    "wide": lambda: moving(gaussian_source(0.3, 1.8)),
    "flying": flying,
}


@pytest.mark.parametrize("source", SOURCES)
def test_a_beam_that_moves_gets_the_modes_of_its_source(source):
    e = SOURCES[source]()
    found = mode_shares(planned(e.scan()).job.record.probe)
    np.testing.assert_allclose(found[:3], mode_shares(e.beam)[:3], atol=0.05)


def test_in_much_noise_the_size_of_the_source_is_measured():
    e = moving(gaussian_source(0.8, 0.8), dim(2e4))
    assert findings(planned(e.scan()).job)["source_size"]["rms"] == pytest.approx(0.8, rel=0.25)


def test_in_much_noise_no_source_is_reported_for_a_coherent_beam():
    assert "source_size" not in findings(planned(dim(2e4).scan(probe=beam())).job)


# The rest of the instrument.


def test_a_detectors_blur_is_not_taken_for_modes():
    e = Experiment()
    e.expose(ndimage.gaussian_filter(e.intensities(), (0, 1.1, 1.1)))
    record = planned(e.scan(geometry=None)).job.record
    assert record.optics["point_spread"] == pytest.approx(1.1, rel=0.15) and record.probe.ndim == 2


def sloping(slope):
    e = Experiment()
    expose_each(e, map(beam, 40 + (e.true - e.true.mean(axis=0)) @ slope))
    return e


def test_the_slope_of_a_sample_is_measured():
    job = planned(sloping([-0.3, 0.5]).scan()).job
    np.testing.assert_allclose(job.record.focus_slope, [-0.3, 0.5], atol=0.07)
    assert "slope" in findings(job)


def test_a_focus_that_wanders_in_time_gets_a_varying_probe_and_no_slope():
    e = Experiment()
    e.vary()
    plan = planned(e.scan())
    assert chosen(plan)["n_probe_variations"] == 2 and plan.job.record.focus_slope is None


def test_a_stretch_of_the_scan_is_followed_unless_the_geometry_is_skipped():
    e = Experiment()
    e.given = e.true * [1.12, 0.89]
    jobs = (planned(e.scan(geometry=None), skip=skip).job for skip in ((), "geometry"))
    followed, held = (np.ptp(np.diag(affine_part(e.true, x.scan.positions))) for x in jobs)
    assert held == pytest.approx(0.23) and followed < 0.8 * held


# Thick samples.


def test_two_layers_get_slices_and_their_thickness():
    e = Experiment()
    e.thicken(gap=22)
    plan = planned(e.scan())
    # Each layer stands for a slab as thick as the gap.
    assert thickness_of(plan.patch_fit.state) == pytest.approx(44 * METRES, rel=0.15)
    assert chosen(plan)["n_slices"] > 2


def test_without_lengths_slices_are_only_noted():
    e = Experiment()
    e.thicken()
    plan = planned(e.scan(geometry=None))
    assert "n_slices" not in chosen(plan) and plan.job.record.unfitted["n_slices"] > 0.3


TILT = 0.3 * GEOMETRY.pixel_size[1] / (4 * METRES)  # of `crystal(0.3)`, in radians


def test_the_columns_of_a_tilted_crystal_are_seen_end_on():
    record = planned(crystal(0.3).scan(probe=beam(21)), **SLICES).job.record
    assert record.optics["crystal_tilt"] == pytest.approx((0, TILT), abs=0.1 * TILT)


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning", "ignore:The beam is")
def test_a_crystals_tilt_is_from_the_beam_and_not_from_the_detectors_middle():
    # The beam is tilted by three pixels, and so are the columns.
    along_the_beam = 3 * GEOMETRY.wavelength / (36 * GEOMETRY.pixel_size[1])
    e = crystal(0.3 * along_the_beam / TILT, deflection=(0, 3))
    model = reconstruct(e.scan(probe=deflected(beam(21), (0, 3))), max_iter=3, **SLICES)
    assert model.geometry_.crystal_tilt[1] == pytest.approx(along_the_beam, rel=0.25)
    (tilt,) = (x.figures["mrad"] for x in model.report_.findings if x.code == "crystal_tilt")
    assert np.hypot(*tilt) < 0.25 * 1e3 * along_the_beam


def test_a_crystals_fit_drops_the_source_that_it_began_with_if_there_is_none():
    probe = source_modes(beam(21)[None], gaussian_source(1, 1), 4)
    job = cleaned(crystal().scan(probe=probe), **SLICES).noting(crystal_contrast=0.3)
    assert modelling.grow_model(job).patch_fit.state.probe.shape[0] == 1


# The effort.


def test_quick_grows_no_model():
    plan = planned(flying().scan(), effort="quick")
    assert plan.patch_fit is None and set(chosen(plan)) == RICH


def test_best_takes_up_modes_that_gain_too_little_for_standard():
    scan = moving(gaussian_source(0.4, 0.4)).scan()
    standard, best = (planned(scan, effort=x).job.record.probe for x in ("standard", "best"))
    assert (standard.ndim, best.ndim) == (2, 3)


def test_an_unknown_effort_is_refused():
    with pytest.raises(ValueError, match="effort must be one of quick, standard, best"):
        reconstruct(Experiment().scan(), effort="fast")
