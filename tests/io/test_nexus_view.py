"""A result as a NeXus viewer sees it. `nox -s writers` has silx."""

import h5py
import numpy as np
import pytest

from magpie_est import MAGPIE, calibrated_image, save_result
from magpie_est.image.view import box_around
from magpie_est.io import nexus_view
from tests.helpers import FAR_FIELD, small_scan


@pytest.fixture(scope="module")
def model():
    return MAGPIE(alpha=1, refine_probe=True, max_iter=3).fit(small_scan(geometry=FAR_FIELD)[0])


def default_plot(file):
    entry = file[file.attrs["default"]]
    plot = entry[entry.attrs["default"]]
    assert (entry.attrs["NX_class"], plot.attrs["NX_class"]) == ("NXentry", "NXdata")
    return plot[plot.attrs["signal"]], [plot[name] for name in plot.attrs["axes"]]


def test_the_default_plot_is_the_calibrated_phase_with_its_units(model, tmp_path):
    save_result(model, tmp_path / "result.h5")
    image = calibrated_image(model)
    box = box_around(image.lit)
    lit = image.lit[box]
    with h5py.File(tmp_path / "result.h5") as file:
        phase, axes = default_plot(file)
        assert [x.attrs["units"] for x in (phase, *axes)] == ["rad", "nm", "nm"]
        np.testing.assert_array_equal(np.isfinite(phase), lit)
        assert np.ptp((phase[()] - image.phase[box])[lit]) < 1e-4
        magnitude = file["entry/magnitude/magnitude"][()]
        np.testing.assert_allclose(magnitude[lit], image.magnitude[box][lit], rtol=1e-5)
        for axis, origin, side in zip(axes, image.origin, box, strict=True):
            np.testing.assert_allclose(axis, 20 * (origin + np.arange(side.start, side.stop)))


def test_a_large_image_is_binned_and_keeps_its_place(tmp_path, monkeypatch):
    model = MAGPIE(max_iter=1).fit(small_scan()[0])
    save_result(model, tmp_path / "whole.h5")
    monkeypatch.setattr(nexus_view, "MOST_PIXELS", 30)
    save_result(model, tmp_path / "binned.h5")
    with h5py.File(tmp_path / "whole.h5") as whole, h5py.File(tmp_path / "binned.h5") as binned:
        (_, (fine, _)), (phase, (y, x)) = default_plot(whole), default_plot(binned)
        assert phase.shape == (len(y), len(x)) and max(phase.shape) <= 30
        assert y.attrs["units"] == "pixel"
        np.testing.assert_allclose(y, fine[: 2 * len(y)].reshape(-1, 2).mean(axis=1))


def test_silx_finds_the_image(model, tmp_path):
    nxdata = pytest.importorskip("silx.io.nxdata")
    save_result(model, tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        plot = nxdata.get_default(file)
        assert plot.is_valid and plot.interpretation == "image" and not plot.issues
        assert (plot.signal_name, plot.axes_names) == ("Phase (rad)", ["y (nm)", "x (nm)"])
        assert plot.title == "Phase (rad), ramp removed"
        assert nxdata.is_valid_nxdata(file["entry/magnitude"])
