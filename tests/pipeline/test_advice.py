"""Advice names the true cause, and a figure is reported only as far as it has been measured."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage
from sklearn.exceptions import ConvergenceWarning

from magpie_est import MAGPIE, RPIE, Geometry, LBFGSRetriever, Scan, datasets, reconstruct
from magpie_est.datasets import instruments
from magpie_est.physics.source import gaussian_source, source_modes
from magpie_est.pipeline.judging.aberrations import ORDERS, coefficients, describe
from tests.faults import GEOMETRY, Experiment, beam
from tests.helpers import slow

pytestmark = pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")


# A fit that fails.


def warning_of(model, scan):
    with pytest.warns(ConvergenceWarning) as caught:
        model.fit(scan)
    return str(caught.pop(ConvergenceWarning).message)


def mirrored_scan():
    experiment = Experiment()
    experiment.given, experiment.probe = experiment.true[:, ::-1], experiment.beam
    return experiment.scan()


def test_a_fit_whose_steps_are_too_cautious_is_told_to_lower_alpha():
    scan, _ = datasets.make_scan(object_size=96, frame_size=32, random_state=0)
    cautious = RPIE(alpha=1, max_iter=25, random_state=0)
    message = warning_of(cautious, scan)
    assert "stalled" in message and "lower alpha" in message and "Raise" not in message
    bold = RPIE(alpha=0.003, max_iter=25, random_state=0)
    assert "Raise alpha" in warning_of(bold, scan)  # it gets much further, but then jitters
    assert bold.history_["misfit"][-1] < cautious.history_["misfit"][-1] / 5


@pytest.mark.parametrize("model", [MAGPIE(alpha="auto"), LBFGSRetriever(max_iter=20)])
def test_a_fit_without_a_fixed_alpha_is_not_told_to_change_it(model):
    message = warning_of(model, mirrored_scan())
    assert "stalled" in message and "alpha" not in message and "let reconstruct" in message


@pytest.mark.parametrize(
    ("options", "advice"), [({}, "Leave out skip"), ({"alpha": 0.5}, "Leave it automatic")]
)
def test_reconstruct_does_not_send_its_user_to_reconstruct(options, advice):
    as_given = {"skip": "all", "refine_probe": False, "refine_positions": False}
    report = reconstruct(mirrored_scan(), max_iter=30, n_jobs=1, **as_given, **options).report_
    (failure,) = (finding for finding in report.findings if finding.code == "unstable")
    assert advice in failure.advice and "let reconstruct" not in str(report)


# A calibration from another energy.


def step_wedge(energy, transmission, *, is_raster):
    """A steady zone plate's scan of a sample whose lower half absorbs, and that half."""
    rng = np.random.default_rng(1)
    scale = energy / 8000
    optics = {"wavelength": 1.24e-6 / energy, "pixel_size": 20e-9 / scale}
    probe = 60 * datasets.zone_plate((40, 40), defocus=110e-6, outer_zone_width=60e-9, **optics)
    positions = datasets.spiral_positions(150, 4 * scale) + 2
    if is_raster:
        grid = np.indices((13, 13)).reshape(2, -1).T
        positions = 4 * scale * grid + rng.uniform(2, 3, grid.shape)
    side = int(positions.max()) + 44
    absorbs = np.indices((side, side))[0] > side / 2
    phase = 0.75 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 2) - 0.5 * absorbs
    truth = (np.where(absorbs, transmission, 1) * np.exp(1j * phase)).astype(np.complex64)
    frames = datasets.simulate(truth, probe, positions, noise=1, random_state=1).frames
    return Scan(frames, positions, dc="corner", geometry=Geometry(**optics)), side // 2


@pytest.mark.parametrize(
    ("energy", "is_raster"), [(8800, True), pytest.param(12000, False, marks=pytest.mark.slow)]
)
def test_a_calibration_from_another_energy_keeps_the_transmission(energy, is_raster):
    earlier = reconstruct(step_wedge(8000, 0.9, is_raster=is_raster)[0])
    scan, middle = step_wedge(energy, 0.741, is_raster=is_raster)
    model = reconstruct(scan, calibration=earlier)
    row, column = middle - np.array(model.origin_)
    magnitude = np.abs(model.reconstruction_[:, column - 16 : column + 16])
    transmission = magnitude[row + 5 : row + 18].mean() / magnitude[row - 18 : row - 5].mean()
    assert "handed_on" in model.report_.codes and "refine_gains" not in model.report_.codes
    assert transmission == pytest.approx(0.741, abs=0.003)


# An electron probe.


def test_the_semi_angle_is_that_of_all_the_modes():
    coherent = beam()[None]
    modes = source_modes(coherent, gaussian_source(1.0, 1.0), 3)
    expected = describe(coherent, GEOMETRY).figures["convergence"]
    assert expected == pytest.approx(4.2e-3, rel=0.03)  # the window softens its rim
    assert describe(modes, GEOMETRY).figures["convergence"] == pytest.approx(expected, rel=0.003)
    assert describe(modes[:1], GEOMETRY).figures["convergence"] < 0.96 * expected


def test_what_is_not_significant_is_left_out_but_keeps_its_key():
    finding = describe(beam(), GEOMETRY)
    figures = finding.figures
    assert figures["defocus"] == pytest.approx(200e-9, abs=2 * figures["defocus_error"])
    assert figures["C10"] == figures["defocus"] and "a defocus of" in finding.sentence
    for name in ("astigmatism", "C12", "C21", "C23", "C30"):
        assert figures[name] == 0 < figures[f"{name}_error"]
    assert figures["C12_degrees"] == figures["C21_degrees"] == figures["C23_degrees"] == 0
    assert "spherical" not in finding.sentence and "astigmatism" not in finding.sentence


def test_an_aperture_of_a_few_pixels_shows_no_aberration():
    pupil = np.zeros((16, 16))
    pupil[7:10, 7:10] = 1
    finding = describe(fft.ifft2(fft.ifftshift(pupil)), GEOMETRY)
    assert "too few pixels" in finding.sentence and finding.figures["C30_error"] == np.inf


def microscope(seed, *, spherical=0.0):
    """A coherent microscope on ice, with so many radians of spherical aberration at its rim."""
    rng = np.random.default_rng(seed)
    frozen = instruments.KINDS["frozen"](rng, 40)
    frequencies = fft.fftfreq(len(frozen.beam), 1 / instruments.FINE)
    radii = np.hypot(frequencies[:, None], frequencies) / 0.2
    lens = instruments.lens(40, 0.2, 7.5, flaws=np.array([0.6j, 0]))
    pupil = fft.fft2(fft.ifftshift(lens)) * np.exp(1j * spherical * radii**4)
    positions = frozen.positions.reshape(26, 26, 2)[:20, :20].reshape(-1, 2)
    changes = {"beam": fft.fftshift(fft.ifft2(pupil)), "positions": positions, "photons": 3e4}
    instrument = replace(frozen, turn=0, **changes)
    scan, _ = instrument.record(rng)
    fine = replace(scan.geometry, pixel_size=scan.geometry.pixel_size[0] / instruments.FINE)
    return scan, *coefficients(instrument.beam, fine, list(ORDERS))


@pytest.mark.parametrize("seed", [0, *slow(1, 2, 3, 4)])
def test_a_coherent_beam_has_no_source_size_and_its_own_semi_angle(seed):
    scan, semi_angle, _ = microscope(seed)
    report = reconstruct(scan).report_
    assert "source_size" not in report.codes
    assert report.figures["convergence"] == pytest.approx(semi_angle, rel=0.01)
    assert report.figures["C30"] == report.figures["C21"] == report.figures["C23"] == 0


@pytest.mark.parametrize("seed", slow(0, 1, 2, 3, 4))
def test_true_aberrations_are_found_within_their_errors(seed):
    scan, semi_angle, truth = microscope(seed, spherical=1.5)
    figures = reconstruct(scan, n_probe_modes=3).report_.figures
    assert figures["convergence"] == pytest.approx(semi_angle, rel=0.01)
    expected = {"C10": truth["C10"].real, "C12": abs(truth["C12"]), "C30": truth["C30"].real}
    for name, value in expected.items():
        assert abs(figures[name] - value) < 3 * figures[f"{name}_error"] < abs(value)
