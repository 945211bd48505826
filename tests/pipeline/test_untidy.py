"""Ordinary untidiness: a lag, a jump of flux, a moving beam, shared counts, and scans in parts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from magpie_est import (
    DataWarning,
    Geometry,
    Scan,
    calibrate,
    datasets,
    load_result,
    load_scan,
    reconstruct,
    save_result,
)
from magpie_est.cli import main
from magpie_est.datasets import instruments
from magpie_est.pipeline.judging.aberrations import ORDERS, coefficients
from magpie_est.pipeline.starting.flux import jumps
from magpie_est.scan.filtered import filtered
from magpie_est.scan.lazy import LazyFrames
from magpie_est.scan.noise import noise_of
from magpie_est.scan.sample import take_sample
from magpie_est.scan.sharing import estimate_sharing
from tests.faults import GEOMETRY, METRES, SIDE, Experiment, beam, specimen
from tests.helpers import assert_same_bits, rebuilt, slow

pytestmark = pytest.mark.filterwarnings("ignore:frames has")


def rastered(*, snakes=False):
    e, grid = Experiment(), np.moveaxis(np.indices((20, 20)), 0, -1) * 2.7 + 8
    if snakes:
        grid[1::2] = grid[1::2, ::-1]
    e.true = e.given = grid.reshape(-1, 2)
    return e


@pytest.mark.parametrize(("lag", "snakes"), [(3, False), (-2, True), (0, False), (0, True)])
def test_frames_that_are_out_of_step_are_put_in_their_places(lag, snakes):
    e = rastered(snakes=snakes)
    e.frames = np.roll(e.expose(), lag, axis=0)
    scan = calibrate(e.scan())
    used = ~scan.set_aside
    assert used.sum() == 400 - abs(lag) and len(scan.corrections) == bool(lag)
    np.testing.assert_allclose(scan.positions[used], np.roll(e.true, lag, axis=0)[used])


def test_frames_around_a_raster_are_left_out_only_if_its_flybacks_show_which(tmp_path):
    frames, path = rastered().expose(), tmp_path / "frames.npy"
    options = {"scan_shape": (20, 20), "scan_step": 2.7e-10, "pixel_size": 1e-10}
    np.save(path, np.concatenate([frames[[0] * 4], frames, frames[[-1]]]))
    with pytest.warns(DataWarning, match="405 frames for a raster of 400.* 4 came before"):
        scan = load_scan(path, **options)
    assert np.array_equal(scan.frames, frames) and scan.frame_numbers[0] == 4
    np.save(path, np.random.default_rng(0).permutation(np.load(path)))
    with pytest.raises(ValueError, match="405 frames, but there are 400 positions"):
        load_scan(path, **options)


@pytest.mark.parametrize("factor", [1, 0.7])
def test_a_jump_of_flux_is_told_from_an_edge_of_the_sample(factor):
    e = rastered()
    e.truth[:52] *= 0.6
    totals = e.expose().sum(axis=(1, 2)) * np.where(np.arange(400) < 130, 1, factor)
    found = jumps(np.log(totals), e.true, [])
    assert found == ({} if factor == 1 else {130: pytest.approx(np.log(factor), abs=0.05)})


@pytest.fixture(scope="module")
def halves():
    """Two scans. The second had less flux, and its file has an origin of its own."""
    e = Experiment()
    e.truth, e.true = specimen(size=144), np.r_[e.true, e.true + np.array([3.4, 27.2])]
    frames = e.expose(e.intensities() * np.repeat([1, 0.6], 130)[:, None, None])
    scans = [Scan(x, e.true[:130], probe=e.probe) for x in (frames[:130], frames[130:])]
    return e, scans, reconstruct(scans, n_jobs=1)


def test_joined_scans_get_their_own_offset_and_flux(halves):
    e, _, model = halves
    assert np.std(model.positions_ - e.true, axis=0).max() < 0.1 and e.error(model) < 0.09
    assert np.median(model.gains_[130:] / model.gains_[:130]) == pytest.approx(0.6, abs=0.02)
    assert model.report_.verdict == "trustworthy" and "joined" in model.report_.codes


def test_files_are_joined_on_the_command_line_and_resume(halves, tmp_path):
    _, scans, model = halves
    paths, result = [str(tmp_path / f"{name}.npz") for name in "ab"], tmp_path / "both.h5"
    for path, scan in zip(paths, scans, strict=True):
        np.savez(path, data=scan.frames, positions=scan.positions, probe=scan.probe)
    words = ["reconstruct", "-o", str(result), "--n-jobs=1", "--quiet"]
    assert main([*words, *paths, "--join", "--max-iter=3"]) == 0
    assert main([*words, "--resume", "--max-iter=500", "--join", *paths]) == 0
    assert_same_bits(load_result(result), model)


def test_scans_that_cannot_be_joined_are_named(halves):
    _, (first, second), _ = halves
    with pytest.raises(ValueError, match="Scan 2 has frames of"):
        reconstruct([first, Scan(second.frames[:, 2:-2, 2:-2], second.positions)])
    with pytest.raises(ValueError, match="one wavelength and pixel size"):
        reconstruct([first, rebuilt(second, geometry=GEOMETRY)])
    with pytest.warns(UserWarning, match="Join only scans whose fields overlap"):
        reconstruct([first, Experiment(7).scan(geometry=None)], max_iter=3, tol=0)


@pytest.mark.parametrize(
    ("movement", "code"), [([[0.02, 0.05], [-0.05, 0]], "descan"), (0.05 * np.eye(2), "may_descan")]
)
@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
def test_a_beam_that_follows_the_scan_is_held_or_else_named(movement, code):
    e = Experiment()
    tilts, pixels = (e.true - e.true.mean(axis=0)) @ movement, np.indices((SIDE, SIDE))
    probes = [e.beam * np.exp(2j * np.pi / SIDE * np.tensordot(t, pixels, 1)) for t in tilts]
    pairs = zip(probes, e.true, strict=True)
    frames = [datasets.simulate(e.truth, probe, [at]).frames[0] for probe, at in pairs]
    e.expose(np.fft.fftshift(frames, axes=(1, 2)))
    model = reconstruct(e.scan())
    assert code in model.report_.codes
    if code == "may_descan":
        assert e.error(model) > 0.3 and "--descan" in model.report_.advice[0]
        model = reconstruct(e.scan(), descan=True)
    assert e.error(model) < 0.3 and "may_descan" not in model.report_.codes


@pytest.mark.parametrize("share", [0, 0.06, 0.12])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_counts_that_a_detector_has_shared_come_back(share, is_lazy):
    e = rastered()
    e.beam = beam(counts=4e3)
    frames = counts = e.expose().astype(float)
    for axis in (1, 2):
        frames = ndimage.convolve1d(frames, [share, 1 - 2 * share, share], axis, mode="wrap")
    frames = 200 * (frames + e.rng.normal(0, 0.01, frames.shape))
    scan = Scan(LazyFrames.of(frames) if is_lazy else frames, e.true)
    sharing = estimate_sharing(take_sample(scan), noise_of(scan))
    assert sharing == pytest.approx((share, share, 2), abs=0.005, rel=0.05)
    found = np.asarray(filtered(scan, sharing.undone).frames) / 200
    assert np.mean(np.rint(found) == counts) > 0.99 and np.mean(found[counts == 0] > 0) < 0.03


@pytest.mark.parametrize(("read_noise", "gain_error"), [(0.005, 0.05), (0.03, 0.1)])
def test_a_dark_field_that_follows_the_atoms_is_not_taken_for_sharing(read_noise, gain_error):
    rng = np.random.default_rng(0)
    microscope = replace(instruments.KINDS["atoms"](rng, 48), beam=instruments.lens(48, 0.2, 0))
    scan, _ = microscope.record(rng)
    frames = scan.frames.astype(float)
    for axis in (1, 2):
        frames = ndimage.convolve1d(frames, [0.07, 0.86, 0.07], axis, mode="wrap")
    scan = rebuilt(scan, frames=frames + rng.normal(0, read_noise, frames.shape))
    sharing = estimate_sharing(take_sample(scan), noise_of(scan))
    assert sharing[:2] == pytest.approx((0.07, 0.07), abs=0.005)
    assert noise_of(filtered(scan, sharing.undone)).gain == pytest.approx(1, abs=gain_error)


def test_whole_counts_and_a_cameras_frames_are_not_taken_for_shared():
    e = rastered()
    for frames in (e.expose(), 0.3 * (e.frames + e.rng.normal(0, 2, e.frames.shape))):
        assert estimate_sharing(take_sample(scan := Scan(frames, e.true)), noise_of(scan)) is None


def test_aberrations_are_in_the_microscopists_units():
    geometry, f = Geometry(wavelength=2e-12, pixel_size=2e-11), np.fft.fftfreq(64, 2e-11)
    angle = 2e-12 * (f + 1j * f[:, None])
    turned = angle * np.exp(-0.5j)
    delay = 5e-9 / 2 * abs(angle) ** 2 + 2e-9 / 2 * (turned**2).real + 1e-5 / 4 * abs(angle) ** 4
    pupil = (abs(angle) < 0.02) * np.exp(-2j * np.pi / 2e-12 * delay)
    aperture, found = coefficients(np.fft.fftshift(np.fft.ifft2(pupil)), geometry, list(ORDERS))
    expected = {"C10": 5e-9, "C12": 2e-9 * np.exp(1j), "C21": 0, "C23": 0, "C30": 1e-5}
    assert aperture == pytest.approx(0.02, rel=0.01) and found == pytest.approx(
        expected, 0.03, 1e-11
    )


def test_the_report_gives_the_defocus_and_an_error_that_a_file_keeps(tmp_path):
    e = Experiment()
    save_result(model := reconstruct(e.scan()), tmp_path / "r.h5")
    report = load_result(tmp_path / "r.h5").report_
    assert report.figures["defocus"] == pytest.approx(40 * METRES, rel=0.05)
    assert report.error == model.report_.error < 0.1 and 2 < report.resolution < 3


@pytest.mark.filterwarnings("ignore::magpie_est.ImageWarning")
@pytest.mark.parametrize("counts", [2e3, 4e4])
def test_the_stated_error_follows_the_true_one(counts):
    e = Experiment()
    e.beam = beam(counts=counts)
    model = reconstruct(e.scan(geometry=None))
    e.truth = ndimage.gaussian_filter(e.truth, 1)
    stated, model.reconstruction_ = (
        model.report_.error,
        ndimage.gaussian_filter(model.reconstruction_, 1),
    )
    assert 0.5 < stated / e.error(model) < 2


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_positions_that_are_three_pixels_off_are_found(seed):
    e = Experiment(seed)
    e.given = e.true + e.rng.normal(0, 3, (130, 2))
    model = reconstruct(e.scan(geometry=None))
    # The given positions hold the scale only to a few per cent.
    terms = np.c_[e.true, np.ones(130)]
    rest = model.positions_ - terms @ np.linalg.lstsq(terms, model.positions_)[0]
    assert rest.std() < 0.15 and model.report_.verdict == "trustworthy"


def test_the_rim_of_a_near_field_frame_is_left_out():
    scan, truth = datasets.make_instrument_scan("near_field", frame_size=64, random_state=0)
    model, whole = reconstruct(scan), reconstruct(scan, skip="detector", max_iter=60, tol=0)
    assert "rim" in model.report_.codes and not len(model.report_.pixels_left_out)
    assert truth.error(model, outline=10) < 0.7 * truth.error(whole, outline=10)


@pytest.mark.parametrize("factor", [1, 0.85])
@pytest.mark.parametrize("flicker", [0, 0.1])
def test_a_jump_in_the_counts_is_the_flux_only_if_overlapping_frames_agree(
    factor, flicker, monkeypatch
):
    e = Experiment()
    e.true = e.given = datasets.raster_positions((12, 12), (4, 4), 0) + 10.0
    e.truth[52:] *= (0.85 / factor) ** 0.5  # or else an edge of the sample, along the rows
    gains = np.where(np.arange(144) < 72, 1, factor) * e.rng.normal(1, flicker, 144)
    e.expose(e.intensities() * gains[:, None, None])
    monkeypatch.setattr("magpie_est.pipeline.starting.flux.jumps", lambda *_: {72: np.log(0.85)})
    model = reconstruct(e.scan())
    assert ("flux_jumps" in model.report_.codes) == (factor != 1) and e.error(model) < 0.1
