from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from sklearn.base import clone

from magpie_est import (
    MAGPIE,
    MGOPT,
    RPIE,
    Checkpoint,
    LBFGSRetriever,
    SurrogateMM,
    export_tiff,
    load_result,
    load_scan,
    save_result,
)
from tests.helpers import NEAR_FIELD, assert_close, assert_same_bits, small_scan

SCAN, _ = small_scan(jitter=1, noise=1, geometry=NEAR_FIELD)
SHORT = {"max_iter": 4, "tol": 0, "random_state": 0}
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    "model",
    [
        MAGPIE(
            alpha="auto", momentum=0.8, refine_probe=True, n_probe_modes=2, refine_positions=True
        ),
        MAGPIE(
            alpha="auto",
            init="auto",
            refine_probe=True,
            n_probe_variations=2,
            n_slices=2,
            slice_spacing=[1e-4],
            refine_gains=True,
            refine_background=True,
        ),
        RPIE(
            regularization=np.full((24, 24), 3.0),
            recycle_phase=True,
            init=np.full(SCAN.object_shape, 0.5),
        ),
        LBFGSRetriever(history_size=np.int64(3)),
        SurrogateMM(),
        MGOPT(),
    ],
)
def test_a_result_comes_back_whole_and_continues_exactly(tmp_path, model):
    save_result(model.set_params(**SHORT).fit(SCAN), tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert type(loaded) is type(model)
    np.testing.assert_equal(loaded.get_params(), model.get_params())
    fitted = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    np.testing.assert_equal(*({x: getattr(m, x) for x in fitted} for m in (loaded, model)))
    assert_same_bits(
        loaded.set_params(warm_start=True).fit(SCAN), clone(model).set_params(max_iter=8).fit(SCAN)
    )


def test_a_result_from_a_device_continues_there(xp, tmp_path):
    scan = xp.scan(SCAN)
    save_result(MAGPIE(**SHORT, alpha=1, momentum=0.5).fit(scan), tmp_path / "r.h5")
    model = load_result(tmp_path / "r.h5").set_params(warm_start=True).fit(scan)
    assert xp.owns(model.reconstruction_)
    assert_close(
        model.reconstruction_, clone(model).set_params(max_iter=8).fit(scan).reconstruction_, 1e-5
    )


def test_format_version_1_opens():
    model, scan = load_result(FIXTURES / "result_v1.h5"), load_scan(FIXTURES / "scan_v1.npz")
    assert isinstance(model, MAGPIE) and (model.n_iter_, model.alpha_, model.momentum) == (
        6,
        0.5,
        0.8,
    )
    assert model.probe_.shape == (2, 12, 16) and model.geometry_.pixel_size == (2e-8, 2e-8)
    assert model.origin_ == scan.origin and len(model.history_["time"]) == 6
    misfit = model.history_["misfit"][-1]
    assert model.score(scan) == pytest.approx(-misfit, rel=1e-4)
    assert model.set_params(warm_start=True).fit(scan).score(scan) > -misfit


def test_format_version_2_opens():
    model = load_result(FIXTURES / "result_v2.h5")
    lengths = {"wavelength": 1e-10, "pixel_size": 2e-8, "position_unit": "px"}
    scan = load_scan(FIXTURES / "scan_v1.npz", **lengths)
    assert model.slices_.shape == (2, 18, 25) and model.probe_weights_.shape == (12, 1)
    assert model.gains_.shape == (12,) and model.background_.shape == (12, 16)
    assert model.report_.verdict == "doubtful" and len(model.history_["alpha"]) == 6
    misfit = model.history_["misfit"][-1]
    assert model.score(scan) == pytest.approx(-misfit, rel=1e-4)
    assert model.set_params(warm_start=True).fit(scan).score(scan) > -misfit


def test_a_newer_format_is_refused(tmp_path):
    save_result(MAGPIE(**SHORT).fit(SCAN), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "a") as file:
        file.attrs["format_version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        load_result(tmp_path / "r.h5")


def test_arrays_that_do_not_fit_together_are_refused(tmp_path):
    save_result(MAGPIE(**SHORT).fit(SCAN), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "a") as file:
        file["state/phases"] = np.ones((1, 1, 2, 2), np.complex64)
    with pytest.raises(ValueError, match="do not fit together"):
        load_result(tmp_path / "r.h5")


def test_nothing_is_lost_by_saving(tmp_path, monkeypatch):
    model, path = MAGPIE(**SHORT).fit(SCAN), tmp_path / "r.h5"
    save_result(model, path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError):
        save_result(model, path)
    (tmp_path / "scan.h5").write_text("precious")
    with pytest.raises(FileExistsError, match="not a result"):
        save_result(model, tmp_path / "scan.h5", overwrite=True)
    monkeypatch.setattr(h5py.Group, "create_dataset", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        save_result(model, path, overwrite=True)
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


def test_checkpoints(tmp_path):
    model = MAGPIE(callback=Checkpoint(tmp_path / "c.h5", seconds=0), **SHORT).fit(SCAN)
    assert_same_bits(load_result(tmp_path / "c.h5"), model)
    with pytest.raises(FileNotFoundError, match="cannot be written"):
        Checkpoint(tmp_path / "nowhere" / "c.h5")


def test_tiff_export(tmp_path):
    export_tiff(model := MAGPIE(**SHORT).fit(SCAN), tmp_path / "r.tiff")
    with tifffile.TiffFile(tmp_path / "r.tiff") as file:
        magnitude, phase = file.asarray()
        assert 1e-9 / file.pages[0].resolution[0] == pytest.approx(
            SCAN.geometry.pixel_size[1], abs=1e-13
        )
    assert_close(magnitude * np.exp(1j * phase), model.reconstruction_, 1e-6)
