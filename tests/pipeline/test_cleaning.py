"""Each step of the first stage mends its fault, and leaves alone what only looks like one."""

import numpy as np
import pytest
from scipy import ndimage

from magpie_est import MAGPIE, DataWarning, Geometry, datasets, reconstruct
from magpie_est.datasets import instruments
from magpie_est.metrics import image_error
from magpie_est.physics.source import mode_shares
from magpie_est.scan.lazy import LazyFrames
from magpie_est.scan.sample import read_frames
from tests.faults import SIDE, Experiment, beam, specimen
from tests.helpers import rebuilt
from tests.pipeline.stages import cleaned, deflected, expose_each, findings, raster

pytestmark = pytest.mark.filterwarnings("ignore:frames has")
NEAR_FIELD = Geometry(wavelength=1e-10, distance=0.2, detector_pixel=1e-6, near_field=True)


def frames_of(job):
    """The counts that a fit will see, and which of them are valid."""
    return read_frames(job.cleaned, np.arange(len(job.cleaned)))


def masked_pixels(job):
    return np.argwhere(job.record.bad_pixels(job.loaded)).tolist()


def test_a_sound_scan_is_not_changed():
    job = cleaned(scan := Experiment().scan())
    assert not job.record.findings and frames_of(job).valid.all()
    np.testing.assert_array_equal(frames_of(job).counts, scan.frames)


# What the user has given.


def test_the_users_orientation_and_probe_are_recorded():
    job = cleaned(scan := Experiment().scan(), orientation="+x+y")
    np.testing.assert_allclose(job.scan.positions, scan.oriented("+x+y").positions)
    np.testing.assert_array_equal(job.record.probe, scan.probe)
    assert job.skips("geometry")


def test_an_earlier_fit_gives_its_image_probe_positions_and_gains():
    scan = Experiment().scan()
    refinements = dict.fromkeys(["refine_probe", "refine_positions", "refine_gains"], True)
    earlier = MAGPIE(alpha=1, max_iter=4, tol=0, **refinements).fit(scan)
    job = cleaned(scan, start=earlier)
    np.testing.assert_array_equal(job.scan.positions, earlier.positions_)
    np.testing.assert_array_equal(job.scan.probe, earlier.probe_)
    np.testing.assert_array_equal(job.scan.flux, earlier.gains_)
    np.testing.assert_array_equal(job.parameters["init"], earlier.reconstruction_)


# The noise.


def test_a_cameras_gain_and_read_noise_are_measured():
    e = Experiment()
    e.beam = beam(counts=1e4)
    e.frames = 7.0 * (e.expose() + e.rng.normal(0, 2, e.frames.shape))
    noise = cleaned(e.scan()).record.noise
    assert (noise.gain, noise.floor**0.5) == pytest.approx((7, 14), rel=0.25)


def test_counts_that_the_detector_has_shared_are_given_back():
    e = Experiment()
    e.beam = beam(counts=4e3)
    counts = e.expose()
    for axis in (1, 2):
        e.frames = ndimage.convolve1d(1.0 * e.frames, [0.1, 0.8, 0.1], axis, mode="wrap")
    e.frames += e.rng.normal(0, 0.01, counts.shape)
    job = cleaned(e.scan())
    assert findings(job)["shared_counts"]["shared"] == pytest.approx(0.36, abs=0.02)
    assert np.mean(np.rint(frames_of(job).counts) == counts) > 0.99
    assert job.record.noise.gain == pytest.approx(1, abs=0.1)


# Stray hits.


def struck(e, count):
    """Add hits to so many frames. Returns where they are."""
    is_hit = np.zeros(e.expose().shape, bool)
    frames = e.rng.choice(len(is_hit), count, replace=False)
    is_hit[frames, *e.rng.integers(0, SIDE, (2, count))] = True
    e.frames[is_hit] += e.rng.integers(30, 60, count) * e.frames.max()
    return is_hit


@pytest.mark.parametrize("is_lazy", [False, True])
def test_stray_hits_are_masked_in_their_own_frames_only(is_lazy):
    is_hit = struck(e := Experiment(), 45)
    job = cleaned(rebuilt(e.scan(), frames=LazyFrames.of(e.frames)) if is_lazy else e.scan())
    assert findings(job) == {"stray_hits": {"count": 45}}
    np.testing.assert_array_equal(frames_of(job).valid, ~is_hit)


def test_a_track_of_three_pixels_is_masked():
    e = Experiment()
    e.expose()[17, 5, 8:11] += 10**5
    assert np.argwhere(~frames_of(cleaned(e.scan())).valid).tolist() == [
        [17, 5, column] for column in (8, 9, 10)
    ]


@pytest.mark.parametrize("counts", [4e3, 4e5])
def test_hits_on_a_camera_do_not_pass_for_its_noise(counts):
    def on_camera(e):
        return cleaned(rebuilt(e.scan(), frames=5 * (e.frames + read_noise)))

    sound, hit = Experiment(), Experiment()
    sound.beam = hit.beam = beam(counts=counts)
    read_noise = np.random.default_rng(1).normal(0, 1, sound.expose().shape)
    struck(hit, 45)
    job = on_camera(hit)
    assert findings(job) == {"stray_hits": {"count": 45}}
    assert job.record.noise.gain == pytest.approx(on_camera(sound).record.noise.gain, rel=0.1)


@pytest.mark.parametrize("counts", [10, 200])
def test_single_electrons_on_a_camera_are_not_hits(counts):
    e = Experiment()
    e.beam = beam(counts=counts)
    pulses = e.expose() * e.rng.gamma(10, 5, e.frames.shape)
    e.frames = pulses + e.rng.normal(0, 1, pulses.shape)
    assert cleaned(e.scan()).record.hits is None


def test_the_spots_of_a_small_crystal_are_not_hits():
    e = Experiment()
    rows, columns = np.indices(e.truth.shape)
    in_grain = np.exp(-((rows - 35) ** 2 + (columns - 52) ** 2) / 30)
    e.truth = e.truth * np.exp(1j * in_grain * np.cos(2 * np.pi * columns / 2.6))
    assert not cleaned(e.scan()).record.findings


# Faulty pixels.


def test_a_hot_pixel_is_masked_and_a_clipped_count_is_a_bound():
    e = Experiment()
    e.frames = np.minimum(e.expose(), 3500)
    e.frames[:, 4, 30] = e.rng.poisson(2000, 130)
    job = cleaned(e.scan())
    assert masked_pixels(job) == [[4, 30]] and job.cleaned.saturation == 3500
    assert not frames_of(job).valid[:, 4, 30].any()
    assert not cleaned(e.scan(), skip="detector").record.findings


BEAMS = {
    "lens": beam(),
    "zone plate": 30 * instruments.coarse(instruments.lens(18, 0.22, 7, stop=0.4)) * SIDE,
    "pinhole": 3.0 * (np.hypot(*(np.indices((SIDE, SIDE)) - SIDE // 2)) < 6),
}


@pytest.mark.parametrize("pixel", [(18, 18), (17, 19), (20, 16)])
@pytest.mark.parametrize("kind", BEAMS)
def test_a_hot_pixel_in_the_middle_of_the_beam_is_masked(kind, pixel):
    e = Experiment()
    e.beam = BEAMS[kind]
    brightest = e.expose().mean(axis=0).max()
    assert not masked_pixels(cleaned(e.scan()))
    e.frames[:, *pixel] = e.rng.poisson(20 * brightest, 130)
    assert masked_pixels(cleaned(e.scan())) == [list(pixel)]


@pytest.mark.parametrize("radius", [12, 16, 30])
def test_the_sharp_peak_of_a_wide_beam_is_not_hot(radius):
    e = Experiment()
    e.beam = 3.0 * (np.hypot(*(np.indices((SIDE, SIDE)) - SIDE // 2)) < radius)
    assert not masked_pixels(cleaned(e.scan()))


def test_a_weak_leak_past_a_zone_plates_stop_is_not_hot():
    e = Experiment()
    e.beam = BEAMS["zone plate"]
    e.expose()[:, 18, 18] += e.rng.poisson(e.frames.mean(axis=0).max(), 130)
    assert not masked_pixels(cleaned(e.scan()))


def grating(step, aperture, counts, *, is_crossed):
    """Lines at twice the raster's period, under a pupil whose edge fades within two pixels."""
    e, frequencies = Experiment(), np.fft.fftfreq(SIDE)
    radii = np.hypot(frequencies[:, None], frequencies)
    pupil = np.exp(-110j * radii**2) / (1 + np.exp(2.5 * SIDE * (radii - aperture)))
    e.beam = np.fft.fftshift(np.fft.ifft2(pupil * counts**0.5 / np.linalg.norm(pupil)))
    lines = np.sin(np.pi * (np.indices(e.truth.shape) + 0.5) / step)
    e.truth = np.exp(0.5j * (lines.sum(axis=0) if is_crossed else lines[1]))
    e.true = e.given = raster(11, step)
    return e


@pytest.mark.parametrize(
    "arguments", [(2, 0.12, 1e5, True), (2, 0.1, 1e6, True), (3, 0.3, 1e5, False)]
)
def test_the_dark_beyond_a_gratings_orders_is_not_dead(arguments):
    *sizes, is_crossed = arguments
    e = grating(*sizes, is_crossed=is_crossed)
    assert not e.expose().any(axis=0).all() and not masked_pixels(cleaned(e.scan()))


def test_a_gap_that_crosses_a_gratings_orders_is_dead():
    e = grating(2, 0.12, 1e5, is_crossed=True)
    e.expose()[:, 17:19] = 0
    is_masked = ~frames_of(cleaned(e.scan())).valid.any(axis=0)
    assert is_masked[17:19].all() and is_masked.sum() == 2 * SIDE


def behind_a_diffuser(grain):
    """A near-field scan whose speckles are about `grain` pixels wide."""
    heights = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(64, 64)), grain)
    probe = (40 * np.exp(1j * heights / heights.std())).astype(np.complex64)
    positions = datasets.spiral_positions(30, 5) + 3
    options = {"noise": 1, "geometry": NEAR_FIELD, "random_state": 0}
    return datasets.simulate(specimen(strength=0.3), probe, positions, **options)


@pytest.mark.parametrize("grain", [0, 0.6, 1, 2])
def test_speckle_in_the_near_field_is_not_hot_but_a_hot_pixel_in_it_is(grain):
    scan = behind_a_diffuser(grain)
    assert not masked_pixels(cleaned(scan))
    scan.frames[:, 31, 33] = np.random.default_rng(0).poisson(60 * scan.frames.mean(), 30)
    assert masked_pixels(cleaned(rebuilt(scan))) == [[31, 33]]


def test_one_fresnel_zone_is_masked_around_a_near_field_frame():
    job = cleaned(behind_a_diffuser(2))
    assert findings(job)["rim"] == {"width": 5}
    np.testing.assert_array_equal(frames_of(job).valid[0], np.pad(np.ones((54, 54), bool), 5))


# Seams.


@pytest.mark.parametrize("axes", [(1,), (2,), (1, 2)])
def test_the_gap_between_chips_is_put_back(axes):
    e = Experiment()
    true = e.expose()
    for axis in axes:  # two lines that are twice as wide stand for four
        e.frames = np.add.reduceat(e.frames, np.delete(np.arange(SIDE), [17, 19]), axis)
    job = cleaned(e.scan(probe=None))
    assert findings(job)["seams"]["seams"] == [[axis - 1, 16, 2] for axis in axes]
    _, counts, valid = frames_of(job)
    assert valid[0].sum() == 32 ** len(axes) * SIDE ** (2 - len(axes))
    np.testing.assert_array_equal(counts, true * valid)


@pytest.mark.parametrize("arguments", [(2, 0.12, 1e5), (3, 0.1, 1e5), (5, 0.14, 1e7)])
def test_the_edges_of_a_gratings_orders_are_no_seams(arguments):
    assert "seams" not in findings(cleaned(grating(*arguments, is_crossed=True).scan()))


def test_the_streaks_of_a_square_aperture_are_no_seams():
    e = Experiment()
    e.beam = 5.0 * (np.abs(np.indices((SIDE, SIDE)) - 17.5).max(axis=0) < 7)
    e.beam = deflected(e.beam, [0.5, 0.5])
    assert "seams" not in findings(cleaned(e.scan()))


# Whole frames.


def test_blank_and_absurd_frames_are_dropped():
    e = Experiment()
    e.expose()[[3, 60]] = 0
    e.frames[77] *= 10**4
    with pytest.warns(DataWarning, match="blank|absurd"):
        job = cleaned(e.scan())
    assert findings(job) == {"dropped_frames": {"frames": [3, 60, 77]}} and len(job.scan) == 127
    assert len(cleaned(e.scan(), skip="frames").scan) == 130


@pytest.mark.filterwarnings("error::magpie_est.DataWarning")
@pytest.mark.parametrize("stray_light", [0, 0.01])
@pytest.mark.parametrize("is_window", [True, False])
def test_frames_in_an_opaque_shadow_are_kept(is_window, stray_light):
    e = Experiment()
    e.true = e.given = raster(16, 4.5, corner=2)
    radii = np.hypot(*(np.indices(e.truth.shape) - 54))
    e.truth = e.truth * ndimage.gaussian_filter(1.0 * (radii < 12 if is_window else radii > 26), 1)
    totals = e.expose(e.intensities() + stray_light).sum(axis=(1, 2))
    assert np.mean(totals < 1e-3 * totals.max()) > (0.5 if is_window else 0.04)
    job = cleaned(e.scan())
    assert not job.record.findings and len(job.scan) == 256 and not job.scan.set_aside.any()


def test_rows_without_a_beam_are_no_shadow():
    e = Experiment()
    e.true = e.given = raster(12, 4)
    e.expose()[48:84] = 0
    with pytest.warns(DataWarning, match="36 frame.s. are blank"):
        assert cleaned(e.scan()).record.dropped == tuple(range(48, 84))


def test_a_frame_like_no_other_is_set_aside_but_a_dim_one_is_not():
    e = Experiment()
    e.expose()[40] = e.rng.poisson(300, (SIDE, SIDE))
    e.frames[70] = e.rng.binomial(e.frames[70], 0.01)
    job = cleaned(e.scan())
    assert findings(job) == {"unlike_frames": {"frames": [40]}}
    assert np.flatnonzero(job.scan.set_aside).tolist() == [40]


# The beam.


def test_descan_holds_the_beam_still():
    e = Experiment()
    movements = (e.true - e.true.mean(axis=0)) @ [[0.02, 0.08], [-0.08, 0]]
    expose_each(e, [deflected(e.beam, movement) for movement in movements])

    def wandering(job):
        return np.std([ndimage.center_of_mass(x) for x in frames_of(job).counts], axis=0).max()

    assert wandering(cleaned(e.scan(), descan=True)) < 0.3 * wandering(cleaned(e.scan()))


def test_the_axis_of_a_beam_with_a_spectrum_is_found():
    e = Experiment()
    e.beam = deflected(e.beam, [1.4, -0.6])
    job = cleaned(e.scan(geometry=Geometry(spectrum=[[1.9e-8, 1], [2.1e-8, 1]])))
    assert job.scan.geometry.beam_offset == pytest.approx((1.4, -0.6), abs=0.1)


def test_a_stored_probe_is_centred_unless_the_user_keeps_it():
    e = Experiment()
    scan = e.scan(probe=np.roll(e.probe, (-7, 9), (0, 1)))
    np.testing.assert_array_equal(cleaned(scan).record.probe, e.probe)
    np.testing.assert_array_equal(cleaned(scan, skip="probe").record.probe, scan.probe)


def test_modes_that_are_copies_are_made_to_differ():
    e = Experiment()
    job = cleaned(e.scan(probe=np.array([e.probe, 0.5j * e.probe])))
    assert len(job.record.probe) == 2 and mode_shares(job.record.probe)[1] > 1e-3


# Padded frames.


@pytest.fixture
def stored(tmp_path):
    e = Experiment()
    np.savez(tmp_path / "scan.npz", data=e.expose(), positions=e.given, probe=e.probe)
    return e, tmp_path / "scan.npz"


def test_padding_is_not_taken_for_a_fault(stored):
    _, path = stored
    job = cleaned(path, crop=54)
    assert not job.record.findings and job.record.noise == cleaned(path).record.noise
    np.testing.assert_array_equal(frames_of(job).valid[0], np.pad(np.ones((36, 36), bool), 9))


@pytest.mark.slow
def test_padding_does_the_image_no_harm(stored):
    e, path = stored
    plain, padded = (reconstruct(path, crop=size) for size in (36, 54))
    assert padded.report_.corrections == plain.report_.corrections == ()
    # The images are compared in the band that the detector has seen, and on its pixels.
    spectrum = np.fft.fft2(padded.reconstruction_)
    is_seen = np.outer(*(abs(np.fft.fftfreq(size)) <= 0.5 / 1.5 for size in spectrum.shape))
    offset = padded.positions_.mean(axis=0) - padded.origin_ - 1.5 * e.true.mean(axis=0)
    image = ndimage.affine_transform(
        np.fft.ifft2(spectrum * is_seen), 1.5 * np.eye(2), offset, e.truth.shape, mode="nearest"
    )
    assert image_error(image, e.truth, e.inside) < 1.3 * e.error(plain)
