"""Frames in memory, and what a microscopist adds. `nox -s datacubes` has the real objects too."""

from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from scipy import ndimage

from magpie_est import (
    DataWarning,
    calibrated_image,
    datasets,
    load_result,
    load_scan,
    probes,
    reconstruct,
    save_result,
)
from magpie_est.cli import main
from magpie_est.io.microscope import disc_radius
from magpie_est.pipeline.mapping import describe_map
from magpie_est.scan import access

pytestmark = pytest.mark.filterwarnings("ignore:This format does not say", "ignore:The verdict")
GRID, SHAPE = (7, 8), (32, 32)
PIXEL, STEP, VOLTAGE, SEMI_ANGLE = 2e-11, 8e-11, 300e3, 0.02
WAVELENGTH = probes.electron_wavelength(VOLTAGE)
LENGTHS = {"scan_step": STEP, "pixel_size": PIXEL}
RASTER = np.indices(GRID).reshape(2, -1).T * STEP / PIXEL


def expose(positions, phase):
    angles = np.fft.fftfreq(SHAPE[0], PIXEL) * WAVELENGTH
    within_rim = (SEMI_ANGLE - np.hypot(angles[:, None], angles)) / angles[1]
    pupil = np.sqrt(np.clip(within_rim + 0.5, 0, 1))  # a pixel on the rim is partly lit
    in_focus = np.fft.fftshift(np.fft.ifft2(pupil))
    probe = probes.with_defocus(100 * in_focus, WAVELENGTH * 6e-9, (PIXEL, PIXEL))
    scan = datasets.simulate(np.exp(1j * phase), probe, positions - positions.min(axis=0) + 1)
    return np.fft.fftshift(scan.frames, (1, 2)).reshape(*GRID, *SHAPE).astype(np.float32)


def dots():
    spikes = np.random.default_rng(0).random((80, 80)) < 0.02
    return 5 * ndimage.gaussian_filter(spikes * 1.0, 1.2)


@pytest.fixture(scope="module")
def cube():
    frames = expose(RASTER, dots())
    frames.flags.writeable = False
    return frames


def assert_same_scan(scan, other):
    np.testing.assert_array_equal(np.asarray(scan.frames), np.asarray(other.frames), strict=True)
    np.testing.assert_allclose(scan.positions, other.positions, rtol=1e-12)
    np.testing.assert_allclose(scan.geometry.pixel_size, other.geometry.pixel_size, rtol=1e-12)
    assert scan.dc == other.dc


@pytest.mark.parametrize("lazy", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_array_gives_the_same_bits_as_its_file(cube, tmp_path, lazy):
    np.save(path := tmp_path / "cube.npy", cube)
    options = LENGTHS | {"crop": 24, "lazy": lazy, "effort": "quick", "max_iter": 3, "n_jobs": 1}
    from_array, from_file = (reconstruct(source, **options) for source in (cube, path))
    for name in ("reconstruction_", "probe_", "positions_"):
        np.testing.assert_array_equal(getattr(from_array, name), getattr(from_file, name))
    assert str(from_array.report_) == str(from_file.report_)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", ["dask.array", "zarr", "h5py", "array_api_strict", "xarray"])
def test_every_kind_of_array_gives_the_same_scan(cube, tmp_path, kind, lazy):
    library = pytest.importorskip(kind)
    with h5py.File(tmp_path / "cube.h5", "w") as file:
        array = {
            "dask.array": lambda: library.from_array(cube, chunks=(3, 3, 32, 32)),
            "zarr": lambda: library.array(cube),
            "h5py": lambda: file.create_dataset("cube", data=cube),
            "array_api_strict": lambda: library.asarray(cube.copy()),
            "xarray": lambda: library.DataArray(cube),
        }[kind]()
        scan = load_scan(array, **LENGTHS, binning=2, lazy=lazy)
        assert access.is_lazy(scan) == lazy
        assert_same_scan(scan, load_scan(cube, **LENGTHS, binning=2))


def test_a_masked_array_keeps_its_mask(cube):
    masked = np.ma.masked_array(cube.copy())
    masked[:, :, 3, 4] = np.ma.masked
    assert np.argwhere(~load_scan(masked, **LENGTHS).valid).tolist() == [[3, 4]]


def signal_stand_in(frames, scales):
    axes = [
        SimpleNamespace(index_in_array=index, scale=scale, units=unit)
        for index, (scale, unit) in enumerate(scales)
    ]
    manager = SimpleNamespace(navigation_axes=axes[1::-1], signal_axes=axes[:1:-1])  # x first
    metadata = SimpleNamespace(get_item={"Acquisition_instrument.TEM.beam_energy": 300}.get)
    return SimpleNamespace(data=frames, axes_manager=manager, metadata=metadata)


def real_signal(frames, scales):
    signal = pytest.importorskip("hyperspy.api").signals.Signal2D(frames)
    manager = signal.axes_manager
    in_order = [*manager.navigation_axes[::-1], *manager.signal_axes[::-1]]
    for axis, (scale, unit) in zip(in_order, scales, strict=False):
        axis.scale, axis.units = scale, unit
    signal.metadata.set_item("Acquisition_instrument.TEM.beam_energy", 300)
    return signal


def real_lazy_signal(frames, scales):
    return real_signal(frames, scales).as_lazy()


@pytest.mark.parametrize("make", [signal_stand_in, real_signal, real_lazy_signal])
def test_a_hyperspy_signal_brings_its_calibration(cube, make):
    scales = [(0.08, "nm"), (0.9, "Å"), (1 / 0.02 / 32, "1/nm"), (1 / 0.25 / 32, "$A^{-1}$")]
    scan = load_scan(make(cube, scales), lazy=True)
    assert_same_scan(scan, load_scan(cube, scan_step=(8e-11, 9e-11), pixel_size=(2e-11, 2.5e-11)))
    assert scan.geometry.wavelength == WAVELENGTH and scan.file_format == "HyperSpy"


def datacube_stand_in(frames, **calibration):
    getters = {f"get_{name}": lambda value=value: value for name, value in calibration.items()}
    return SimpleNamespace(data=frames, calibration=SimpleNamespace(**getters))


def real_datacube(frames, **calibration):
    datacube = pytest.importorskip("py4DSTEM").DataCube(frames)
    for name, value in calibration.items():
        getattr(datacube.calibration, f"set_{name}")(value)
    return datacube


@pytest.mark.parametrize("make", [datacube_stand_in, real_datacube])
@pytest.mark.parametrize(
    ("size", "unit"), [(1 / 0.2 / 32, "A^-1"), (1e3 * WAVELENGTH / PIXEL / 32, "mrad")]
)
def test_a_py4dstem_datacube_brings_its_calibration(cube, make, size, unit):
    datacube = make(
        cube, R_pixel_size=0.8, R_pixel_units="A", Q_pixel_size=size, Q_pixel_units=unit
    )
    assert_same_scan(load_scan(datacube, voltage=VOLTAGE), load_scan(cube, **LENGTHS))


@pytest.mark.parametrize("make", [lambda frames: real_signal(frames, []), real_datacube])
def test_a_real_object_without_a_calibration_takes_the_keywords(cube, make):
    with pytest.raises(ValueError, match=r"has no positions.*scan_step"):
        load_scan(make(cube))
    options = LENGTHS | {"voltage": VOLTAGE, "effort": "quick", "max_iter": 3, "n_jobs": 1}
    images = [reconstruct(source, **options).reconstruction_ for source in (make(cube), cube)]
    np.testing.assert_array_equal(*images)


def test_a_region_is_the_same_however_the_raster_is_stored(cube):
    whole = load_scan(cube, **LENGTHS)
    wanted = whole[np.arange(len(whole)).reshape(GRID)[2:5, 1:-2].ravel()]
    stack = cube.reshape(-1, *SHAPE)
    with_flyback = np.pad(cube, [(0, 0), (0, 1), (0, 0), (0, 0)], "edge")
    late = np.concatenate([stack[:2], with_flyback.reshape(-1, *SHAPE)])
    table = {"positions": RASTER, "position_unit": "px", "pixel_size": PIXEL}
    late_options = {"frames": slice(2, None), "flyback": 1, "scan_shape": GRID}
    for frames, options in [
        (cube, LENGTHS),
        (cube, table),
        (stack, LENGTHS | {"scan_shape": GRID}),
        (with_flyback, LENGTHS | {"flyback": 1}),
        (late, LENGTHS | late_options),
        (late, table | late_options),
    ]:
        assert_same_scan(load_scan(frames, scan_region=np.s_[2:5, 1:-2], **options), wanted)
    part = load_scan(cube, scan_region=np.s_[2:5, 1:-2], **LENGTHS)
    np.testing.assert_array_equal(part.frame_numbers, wanted.frame_numbers)


@pytest.mark.parametrize("radius", [4.3, 11.6, 25.1])
def test_the_disc_is_measured_despite_blur_noise_background_and_bad_pixels(radius):
    rows, columns = (np.indices((512, 512)) - 255.5) / 8
    disc = (np.hypot(rows - 1.3, columns + 2.6) < radius).reshape(64, 8, 64, 8).mean(axis=(1, 3))
    frame = np.random.default_rng(0).poisson(2000 * (ndimage.gaussian_filter(disc, 0.6) + 0.05))
    frame[5, 7], frame[33, 29] = 10**7, 0
    assert disc_radius(frame * 1.0) == pytest.approx(radius, rel=0.015)


def test_a_semi_angle_calibrates_the_detector(cube):
    known = {"scan_step": STEP, "voltage": VOLTAGE, "semi_angle": SEMI_ANGLE}
    for frames, options, pixel in [
        (cube, {}, PIXEL),
        (np.fft.ifftshift(cube, (2, 3)), {}, PIXEL),
        (cube, {"crop": 16, "binning": 2}, 2 * PIXEL),
        (cube, {"detector_pixel": 150e-6}, PIXEL),
        (cube, {"distance": 0.2}, PIXEL),
    ]:
        geometry = load_scan(frames, **known, **options).geometry
        np.testing.assert_allclose(geometry.pixel_size, pixel, rtol=0.01)
        assert geometry.distance == options.get("distance", geometry.distance)
    miscalibrated = signal_stand_in(cube, [(0.8, "A")] * 2 + [(3.5, "mrad")] * 2)
    with pytest.warns(DataWarning, match="By the stored calibration"):
        geometry = load_scan(miscalibrated, semi_angle=SEMI_ANGLE).geometry
    np.testing.assert_allclose(geometry.pixel_size, PIXEL, rtol=0.01)


@pytest.mark.parametrize("mirror", [False, True])
def test_a_rotation_is_given_as_a_report_states_it(cube, mirror):
    scan = load_scan(cube, **LENGTHS, scan_rotation=30, scan_mirror=mirror)
    along_a_row = (scan.positions[1] - scan.positions[0]) * (-1 if mirror else 1)
    np.testing.assert_allclose(along_a_row, [-2, 12**0.5])  # upwards, so anticlockwise
    figures = describe_map(access.known_turn(scan), np.ones(2)).figures
    assert (figures["degrees"], figures["mirrored"]) == (pytest.approx(30), mirror)


def test_a_known_rotation_settles_the_twin_of_a_sample_with_holes(cube, tmp_path):
    turn = {"scan_rotation": 130, "scan_mirror": True}
    turned = load_scan(cube, **LENGTHS, **turn)
    frames = expose(turned.positions, -dots())  # the sign of the phase alone would choose wrongly
    model = reconstruct(frames, **LENGTHS, **turn, voltage=VOLTAGE, effort="quick", max_iter=5)
    assert not {"twin", "mapped_positions"} & set(model.report_.codes)
    assert probes.defocus_of(model.probe_) > 0
    save_result(model, tmp_path / "result.h5")
    image = calibrated_image(load_result(tmp_path / "result.h5"), scan_axes=True, scanned_area=True)
    places = np.moveaxis(np.indices(image.phase.shape), 0, -1) + image.origin
    in_sample = places @ access.known_turn(turned) - turned.positions.min(axis=0) + 1 + 16
    truth = ndimage.map_coordinates(-dots(), np.moveaxis(in_sample, -1, 0))
    assert np.corrcoef(image.phase[image.lit], truth[image.lit])[0, 1] > 0.8


def test_the_flags_reach_the_loader(cube, tmp_path, capsys):
    np.save(path := tmp_path / "cube.npy", cube)
    flags = "--scan-step 8e-11 --voltage 300e3 --semi-angle 0.02 --scan-region 1:3,:5"
    assert main(["info", str(path), *flags.split(), "--scan-rotation=-90", "--scan-mirror"]) == 0
    lines = {line[:15].strip(): line[16:].split() for line in capsys.readouterr().out.splitlines()}
    assert lines["frames"][0] == "10"
    np.testing.assert_allclose(np.array(lines["positions"][1:4:2], float), [16, 4], rtol=0.01)


CALIBRATING = {"scan_step": STEP, "voltage": VOLTAGE, "semi_angle": SEMI_ANGLE}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.s_[:], {}, r"The ndarray: it has no positions.*scan_step"),
        (np.s_[0, 0], LENGTHS, r"must have shape \(N, h, w\)"),
        (np.s_[:], LENGTHS | {"datasets": {"frames": "a"}}, "apply to a file only"),
        (np.s_[:], LENGTHS | {"scan_region": (2, 5)}, "a slice of rows and one of columns"),
        (np.s_[:], LENGTHS | {"scan_region": np.s_[9:, :]}, "nothing of its raster of 7 x 8"),
        (np.s_[0], {"positions": RASTER[:8], "scan_region": np.s_[:, :]}, "Pass scan_shape"),
        (np.s_[:], LENGTHS | {"scan_rotation": np.nan}, "an angle in degrees"),
        (np.s_[:], LENGTHS | {"scan_mirror": True}, "goes with scan_rotation"),
        (np.s_[:], CALIBRATING | {"semi_angle": 20}, "0.02 for 20 mrad"),
        (np.s_[:], CALIBRATING | {"voltage": None}, "Pass voltage"),
        (np.s_[:], CALIBRATING | LENGTHS, "only one of these"),
        (np.s_[..., 12:20, :], CALIBRATING | {"dc": "center"}, "reaches the detector's edge"),
        (np.s_[..., ::2, :], CALIBRATING, "not round"),
    ],
)
def test_an_error_names_the_cause_and_the_cure(cube, change, options, message):
    with pytest.raises(ValueError, match=message):
        reconstruct(cube[change], **options)


def test_other_things_are_refused():
    for function in (load_scan, reconstruct):
        with pytest.raises(TypeError, match=r"an array of frames.*got dict"):
            function({})
