"""A resume never mixes two scans, and an overwrite leaves nothing of the earlier one."""

import copy
import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from magpie_est import (
    MAGPIE,
    Geometry,
    Scan,
    export_tiff,
    load_result,
    load_scan,
    reconstruct,
    save_result,
)
from magpie_est.cli import main
from magpie_est.cli import reconstruct as command
from magpie_est.pipeline.differences import in_fingerprints
from magpie_est.scan.fingerprint import N_FRAMES, fingerprint
from tests.faults import GEOMETRY, Experiment
from tests.helpers import FAR_FIELD, NEAR_FIELD, assert_same_bits, rebuilt, slow, small_scan

FIXTURES = Path(__file__).parents[1] / "io" / "fixtures"
QUICK = {"skip": "all", "max_iter": 4, "tol": 0, "n_jobs": 1}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def normalised(seed):
    """A scan whose frames each sum to 1, so that no total tells it from another sample's."""
    experiment = Experiment(seed)
    frames = experiment.expose()
    experiment.frames = (frames / frames.sum(axis=(1, 2), keepdims=True)).astype(np.float32)
    return experiment.scan()


def transposed(scan):
    return rebuilt(scan, frames=scan.frames.swapaxes(1, 2))


def with_geometry(scan, **changes):
    return rebuilt(scan, geometry=replace(scan.geometry, **changes))


def as_format_3(path):
    """Take from a result what formats 1 to 3 did not know of their scan."""
    with h5py.File(path, "a") as file:
        record = json.loads(file["record/text"][()].tobytes())
        del record["fingerprint"], file["record/text"], file["state/checksums"]
        file["record/text"] = np.frombuffer(json.dumps(record).encode(), np.uint8)


@pytest.fixture(scope="module")
def scan():
    return normalised(0)


@pytest.fixture(scope="module")
def result(scan, tmp_path_factory):
    path = tmp_path_factory.mktemp("result") / "r.h5"
    save_result(reconstruct(scan, **QUICK), path)
    return path


# The fingerprint.


def differences(first, second):
    return list(in_fingerprints(fingerprint(first), fingerprint(second), keeps_probe=True))


def test_a_fingerprint_is_the_same_on_any_device(xp):
    scan, _ = small_scan(noise=1)
    assert not differences(scan, xp.scan(scan))


def test_a_fingerprint_is_the_same_for_a_streamed_file(tmp_path):
    scan, _ = small_scan(noise=1)
    frames = scan.frames.copy()
    frames[:, 3, 4] = frames[0, 7, 7] = np.nan
    path = tmp_path / "scan.h5"
    with h5py.File(path, "w") as file:
        file["frames"] = frames
    flat_field = np.random.default_rng(0).uniform(0.9, 1.1, scan.frame_shape)
    options = {"positions": scan.positions, "position_unit": "px", "flat_field": flat_field}
    options["datasets"] = {"frames": "frames"}
    in_memory = load_scan(path, **options)
    assert not differences(in_memory, load_scan(path, **options, lazy=True))
    assert differences(in_memory, load_scan(path, **options | {"flat_field": flat_field.T}))


def test_a_fingerprint_allows_for_rounding(scan):
    rounded = np.nextafter(scan.frames, np.float32(2))
    assert not differences(scan, rebuilt(scan, frames=rounded))


def test_a_fingerprint_reads_few_frames_of_a_large_scan():
    class Store:
        shape, dtype, chunks, ndim, n_read = (10**5, 8, 8), np.dtype("f4"), (1, 8, 8), 3, 0

        def __getitem__(self, key):
            frames = np.broadcast_to(np.float32(1), self.shape)[key]
            self.n_read += len(frames)
            return frames

    store = Store()
    fingerprint(Scan(store, np.zeros((10**5, 2)), dc="center"))
    assert 0 < store.n_read <= N_FRAMES


# Other data.


def masked(scan):
    valid = np.ones(scan.frame_shape, bool)
    valid[0, 0] = False
    return rebuilt(scan, valid=valid)


def with_one_frame_turned(scan):
    frames = scan.frames.copy()
    frames[1] = frames[1].T  # which the fingerprint does not read
    return rebuilt(scan, frames=frames)


OTHER_SCANS = {
    "another sample": (lambda _: normalised(1), "counts"),
    "transposed": (transposed, "counts"),
    "reversed": (lambda scan: rebuilt(scan, frames=scan.frames[::-1]), "counts"),
    "one frame": (with_one_frame_turned, "counts"),
    "masked": (masked, "mask"),
    "shorter": (lambda scan: scan[1:], r"number of frames \(130 then, 129 now"),
    "moved": (lambda scan: scan.with_positions(1.01 * scan.positions), "positions"),
    "dc": (lambda scan: rebuilt(scan, dc="corner"), "dc"),
    "saturated": (lambda scan: rebuilt(scan, saturation=0.01), "saturation"),
    "monitored": (lambda scan: rebuilt(scan, flux=np.arange(1, 131)), "flux"),
    "near field": (lambda scan: with_geometry(scan, near_field=True, distance=1), "near_field"),
    "blurred": (lambda scan: with_geometry(scan, point_spread=0.5), "point_spread"),
    "oversampled": (lambda scan: with_geometry(scan, oversampling=2), "oversampling"),
    "photons": (lambda scan: with_geometry(scan, wavelength=1e-10), "wavelength"),
}


@pytest.mark.parametrize("name", OTHER_SCANS)
def test_another_scan_is_refused_by_what_differs(scan, result, name):
    change, named = OTHER_SCANS[name]
    with pytest.raises(ValueError, match=f"other data.*differs in.*{named}"):
        reconstruct(change(scan), resume=result)


@pytest.mark.parametrize("option", [{"orientation": "+x+y"}, {"descan": True}])
def test_so_is_a_correction_that_the_fit_was_made_without(scan, result, option):
    with pytest.raises(ValueError, match=f"differs in {next(iter(option))}"):
        reconstruct(scan, resume=result, **option)


def test_a_probe_may_change_only_if_it_was_a_start(scan, result):
    other = scan.with_probe(scan.probe.conj())
    assert_same_bits(reconstruct(other, resume=result), load_result(result))
    with pytest.raises(ValueError, match="differs in the probe"):
        reconstruct(other, resume=reconstruct(scan, refine_probe=False, **QUICK))


@pytest.mark.parametrize("is_finished", [True, False])
def test_a_result_without_a_fingerprint_goes_by_its_misfit(scan, tmp_path, is_finished):
    path = tmp_path / "r.h5"

    def save(model):
        save_result(model, path, overwrite=True)

    model = reconstruct(scan, callback=save, **QUICK)
    if is_finished:
        save(model)
    as_format_3(path)
    for other in (normalised(1), transposed(scan)):
        with pytest.raises(ValueError, match="a misfit of"):
            reconstruct(other, resume=path)
    assert_same_bits(reconstruct(scan, resume=path), model)


@pytest.mark.parametrize("name", ["checkpoint_v2.h5", "result_v3.h5"])
def test_so_does_a_stored_one(name):
    scan = load_scan(FIXTURES / "scan_v2.npz")
    frames = scan.frames.copy()
    frames[6:] = frames[:5:-1]  # which keeps the total, and the frame that was dropped
    with pytest.raises(ValueError, match="a misfit of"):
        reconstruct(rebuilt(scan, frames=frames), resume=FIXTURES / name)


def test_a_warm_start_on_another_sample_forgets_the_solvers_memory(scan):
    model = MAGPIE(max_iter=2, tol=0, momentum=0.8, warm_start=True).fit(scan)
    assert len(copy.deepcopy(model).fit(scan)._state.misfits) == 4
    for other in (normalised(1), transposed(scan)):
        assert len(copy.deepcopy(model).fit(other)._state.misfits) == 2


# Other lengths.


@pytest.mark.parametrize("max_iter", [4, *slow(6)])
def test_a_corrected_pixel_size_relabels_a_thin_far_field_fit(scan, max_iter):
    bare = scan.with_probe(None)
    corrected = with_geometry(bare, pixel_size=2e-10)
    stored = reconstruct(bare, **QUICK)
    model = reconstruct(corrected, resume=stored, max_iter=max_iter)
    fresh = reconstruct(corrected, **QUICK | {"max_iter": max_iter})
    assert model.geometry_.pixel_size == (2e-10, 2e-10)
    assert str(model.report_) == str(fresh.report_)
    assert_same_bits(model, fresh)


def test_lengths_that_are_not_given_again_stay(scan, result):
    model = reconstruct(rebuilt(scan, geometry=None), resume=result, max_iter=5)
    assert model.geometry_ == GEOMETRY and model.n_iter_ == 5


@pytest.mark.parametrize(
    ("geometry", "options", "change"),
    [
        (NEAR_FIELD, {}, {"distance": 1.1}),
        (NEAR_FIELD, {}, {"wavelength": 1.1e-10}),
        (FAR_FIELD, {"n_slices": 2, "slice_spacing": 1e-5}, {"pixel_size": 3e-8}),
    ],
)
def test_lengths_that_the_fit_depends_on_are_refused(geometry, options, change):
    scan, _ = small_scan(geometry=geometry, noise=0.01)
    stored = reconstruct(scan, **QUICK, **options)
    with pytest.raises(ValueError, match=f"differs in {next(iter(change))}"):
        reconstruct(with_geometry(scan, **change), resume=stored)
    assert reconstruct(scan, resume=stored).n_iter_ == 4


def test_a_pixel_size_that_moves_the_positions_is_named(scan, result):
    other = rebuilt(scan, positions=scan.positions / 2, geometry=Geometry(pixel_size=2e-10))
    with pytest.raises(ValueError, match=r"positions.*pixel_size \(1e-10 then, 2e-10 now"):
        reconstruct(other, resume=result)


# The command's files.


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It holds two scans, and the result of the first with all its other outputs."""
    monkeypatch.chdir(tmp_path)
    scan, _ = small_scan(noise=1)
    np.savez("a.npz", data=scan.frames, positions=scan.positions, probe=scan.probe)
    np.savez("b.npz", data=2 * scan.frames, positions=scan.positions, probe=scan.probe)

    def draw(model, entry, options, png, summary):  # far sooner than the summary
        png.write_bytes(b"Software\0magpie_est " + entry.name.encode())

    monkeypatch.setattr(command, "_draw", draw)
    assert magpie("a.npz", "--tiff", "--export-probe") == 0
    return tmp_path


def magpie(name, *flags):
    quick = ["--max-iter=2", "--tol=0", "--skip=all", "--position-unit=px", "--pixel-size=1e-8"]
    return main(["reconstruct", name, "-o", "r.h5", *quick, *flags])


def outputs():
    return {path.name for path in Path().iterdir() if path.suffix != ".npz"}


def nanometres(name):
    with tifffile.TiffFile(name) as file:
        pixels, length = file.pages[0].tags["XResolution"].value
    return length / pixels


def without_mark(name):
    """Make a TIFF like those of earlier releases, which do not say what scan they are of."""
    channels = tifffile.imread(name)
    metadata = {"axes": "CYX", "Labels": ["magnitude", "phase"]}
    tifffile.imwrite(name, channels, imagej=True, metadata=metadata)


@pytest.mark.parametrize("flags", [["--tiff", "--export-probe"], []])
def test_a_corrected_pixel_size_reaches_the_tiffs(folder, flags):
    image = tifffile.imread("r.tiff")
    assert magpie("a.npz", "--resume", "--pixel-size=3e-8", *flags) == 0
    assert [nanometres("r.tiff"), nanometres("r_probe.tiff")] == pytest.approx([30, 30])
    assert load_result("r.h5").geometry_.pixel_size == (3e-8, 3e-8)
    np.testing.assert_array_equal(tifffile.imread("r.tiff"), image)


@pytest.mark.parametrize("is_older", [False, True])
def test_an_overwrite_leaves_no_output_of_the_earlier_scan(folder, is_older):
    if is_older:
        without_mark("r.tiff")
        without_mark("r_probe.tiff")
    else:
        assert magpie("a.npz", "--resume", "--max-iter=3") == 0  # which the TIFFs lag behind
    assert magpie("b.npz", "--overwrite") == 0
    assert outputs() == {"r.h5", "r.png"} and b"b.npz" in Path("r.png").read_bytes()


def test_they_go_with_the_first_checkpoint(folder, monkeypatch):
    def killed(*_):
        raise OSError("killed")

    monkeypatch.setattr(command, "_write", killed)
    assert magpie("b.npz", "--overwrite", "--tiff", "--checkpoint-every=0") == 1
    assert outputs() == {"r.h5"}


def test_they_stay_for_as_long_as_their_result_does(folder):
    before = outputs()
    Path("b.npz").write_text("damaged")
    assert magpie("b.npz", "--overwrite") == 1 and outputs() == before


def test_an_overwrite_deletes_nothing_else(folder, capsys):
    shutil.copy("r.tiff", "r_copy.tiff")
    Path("r.json").write_text("notes")
    Path("r_probe.tiff").write_text("precious")
    other_scan, _ = small_scan(noise=2)
    export_tiff(MAGPIE(max_iter=1, tol=0).fit(other_scan), "r.tiff", overwrite=True)
    before = outputs()
    assert magpie("b.npz", "--overwrite") == 0 and outputs() == before
    assert "r.tiff" in capsys.readouterr().err


def test_nor_the_image_of_a_result_that_is_named_like_the_probe(folder):
    assert magpie("a.npz", "-o", "r_probe.h5", "--tiff", "--overwrite") == 0
    assert magpie("b.npz", "--overwrite") == 0
    assert "r_probe.tiff" in outputs() and "r.tiff" not in outputs()


def test_nor_an_input(folder):
    assert magpie("b.npz", "--overwrite", "--probe", "r_probe.tiff") in (0, 1)
    assert "r_probe.tiff" in outputs()
