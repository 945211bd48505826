"""Scans written by the programs themselves give the right image. See `nox -s writers`."""

import numpy as np
import pytest

from magpie_est import datasets, reconstruct
from tests.faults import SIDE, Experiment

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:This format does not say")]
GRID, STEP = (10, 12), 5  # pixels of 1 angstrom


def emd(path, frames):
    emdfile = pytest.importorskip("emdfile")
    dims, units = [STEP, STEP, 1 / SIDE, 1 / SIDE], ["A", "A", "A^-1", "A^-1"]
    emdfile.save(path := path / "a.h5", emdfile.Array(frames, "cube", dims=dims, dim_units=units))
    return path, {}


def hspy(path, frames):
    hyperspy = pytest.importorskip("rsciio.hspy")
    scales = [(STEP / 10, "nm")] * 2 + [(10 / SIDE, "1/nm")] * 2
    axes = [
        {"name": str(k), "size": n, "scale": s, "offset": 0, "units": u, "navigate": k < 2}
        for k, (n, (s, u)) in enumerate(zip(frames.shape, scales, strict=True))
    ]
    signal = {
        key: {} for key in ["original_metadata", "tmp_parameters", "learning_results", "models"]
    }
    signal |= {"data": frames, "axes": axes, "metadata": {"General": {"title": ""}, "Signal": {}}}
    signal |= {"attributes": {"_lazy": False}, "package_info": {"name": "test", "version": "1"}}
    hyperspy.file_writer(str(path := path / "a.hspy"), signal)
    return path, {}


def matlab(path, frames):
    storage = pytest.importorskip("hdf5storage")
    storage.savemat(str(path := path / "a.mat"), {"dp": frames.transpose(2, 3, 0, 1)})
    return path, {"scan_step": STEP * 1e-10, "pixel_size": 1e-10}


def abtem(path, frames):
    program = pytest.importorskip("abtem")
    axes = [program.core.axes.ScanAxis(label=x, sampling=STEP, units="Å") for x in "xy"]
    patterns = program.measurements.DiffractionPatterns(
        frames, 1 / SIDE, fftshift=True, ensemble_axes_metadata=axes, metadata={"energy": 3e5}
    )
    patterns.to_zarr(str(path := path / "a.zarr"))
    return path, {}


def nion(path, frames, version):
    writer = pytest.importorskip("nionswift_plugin.DM_IO.dm3_image_utils")
    from nion.data import Calibration, DataAndMetadata

    scales = [(STEP / 10, "nm")] * 2 + [(10 / SIDE, "1/nm")] * 2
    cube = DataAndMetadata.new_data_and_metadata(
        frames,
        dimensional_calibrations=[Calibration.Calibration(0, *scale) for scale in scales],
        data_descriptor=DataAndMetadata.DataDescriptor(False, 2, 2),
    )
    with (path := path / f"a.dm{version}").open("wb") as file:
        writer.save_image(cube, file, version)
    return path, {}


def dm3(path, frames):
    return nion(path, frames, 3)


def dm4(path, frames):
    return nion(path, frames, 4)


RASTER = {"scan_step": STEP * 1e-10, "pixel_size": 1e-10}


def stempy(path, frames):
    lists = np.empty((frames[..., 0, 0].size, 1), object)
    for k, frame in enumerate(frames.reshape(len(lists), -1).astype(int)):
        lists[k, 0] = np.repeat(np.arange(len(frame), dtype=np.uint32), frame)
    events = pytest.importorskip("stempy.io").SparseArray(lists, GRID, frames.shape[2:])
    events.write_to_hdf5(str(path := path / "a.h5"))
    return path, RASTER


def libertem(path, frames):
    context = pytest.importorskip("libertem.api").Context.make_with("inline")
    frames.tofile(path := path / "a.bin")
    shapes = {"nav_shape": GRID, "sig_shape": frames.shape[2:]}
    return context.load("raw", path=str(path), dtype="float32", **shapes), RASTER | {"lazy": True}


@pytest.mark.parametrize("write", [emd, hspy, matlab, abtem, dm3, dm4, stempy, libertem])
def test_the_image_is_right_with_no_correction(tmp_path, write):
    e = Experiment()
    e.true = datasets.raster_positions(GRID, (STEP, STEP), 0) + 10.0
    path, options = write(tmp_path, e.expose().astype(np.float32).reshape(*GRID, SIDE, SIDE))
    as_read = {"skip": ("geometry", "probe"), "refine_positions": False}
    model = reconstruct(path, probe=e.probe, **as_read, **options)
    np.testing.assert_allclose(model.positions_, e.true - 10, atol=1e-4)
    assert e.error(model) < 0.1
