import pickle

import numpy as np
import pytest

from magpie_est import MAGPIE, DataWarning, Scan, datasets, load_result, save_result
from magpie_est.metrics import image_error, lit_area
from tests.faults import Experiment, beam, specimen

BLIND = {"alpha": 1, "refine_probe": True, "random_state": 0}


def parts(scan, count):
    for some in np.array_split(np.arange(len(scan)), count):
        yield Scan(
            scan.frames[some], scan.positions[some], probe=scan.probe, geometry=scan.geometry
        )


@pytest.mark.parametrize("extras", [{}, {"refine_gains": True}])
def test_parts_add_up_to_the_image_on_a_growing_canvas(extras):
    e = Experiment()
    scan, model, sizes = e.scan(), MAGPIE(**BLIND, **extras), []
    for part in parts(scan, 6):
        sizes.append(model.partial_fit(part).reconstruction_.size)
    assert sizes[0] < sizes[-1] == np.prod(scan.object_shape) and model.origin_ == scan.origin
    offline = MAGPIE(**BLIND, max_iter=10, tol=0).fit(scan)
    assert model.score(scan) > 1.5 * offline.score(scan) and e.error(model) < 0.15


def test_memory_and_work_are_bounded(monkeypatch):
    visited, engine = [], MAGPIE._engine
    monkeypatch.setattr(
        MAGPIE, "_engine", lambda m, w, s: visited.append(len(w.scan)) or engine(m, w, s)
    )
    model = MAGPIE(**BLIND, memory_budget=25 * 36 * 36 * 4)
    for part in parts(Experiment().scan(), 13):
        model.partial_fit(part)
    assert len(model._kept.frames) == 25 and max(visited) == 30 and len(model.positions_) == 130


def test_frames_of_another_shape_are_refused():
    scan = Experiment().scan()
    with pytest.raises(ValueError, match="new frames have shape"):
        MAGPIE(**BLIND).partial_fit(scan[:9]).partial_fit(
            Scan(scan.frames[:, 2:-2], scan.positions)
        )


def test_a_large_object_is_fitted_in_patches_and_images_that_were_read_stay(monkeypatch):
    canvases, engine = [], MAGPIE._engine
    monkeypatch.setattr(
        MAGPIE, "_engine", lambda m, w, s: canvases.append(s.object.size) or engine(m, w, s)
    )
    scan = datasets.simulate(specimen(size=420), beam(), datasets.spiral_positions(1800, 7) + 5)
    model, seen, pieces = MAGPIE(**BLIND), [], list(parts(scan.with_probe(beam(36)), 200))
    for index, part in enumerate(pieces):
        model.partial_fit(part)
        if index in (150, 198):
            seen.append((model.reconstruction_, model.reconstruction_.copy()))
    assert all(np.array_equal(*pair) for pair in seen)
    assert max(canvases[-30:]) < model.reconstruction_.size / 2
    assert model.origin_ == (5, 5) and np.array_equal(model.positions_, scan.positions)
    assert pickle.loads(pickle.dumps(model)).score(scan) == model.score(scan) > -0.01

    monkeypatch.setattr("magpie_est.estimators.live.is_foreign", lambda _: True)
    whole = MAGPIE(**BLIND)
    for part in pieces:
        whole.partial_fit(part)
    assert canvases[-1] == whole.reconstruction_.size
    assert image_error(model.reconstruction_, whole.reconstruction_, lit_area(model)) < 0.03


@pytest.mark.parametrize(
    ("change", "shows"),
    [
        ({"alpha": 0.3}, lambda m: m.history_["alpha"][-1] == m.alpha_ == 0.3),
        ({"n_probe_modes": 2}, lambda m: len(m.probe_) == 2),
        ({"n_slices": 2, "slice_spacing": 1e-8}, lambda m: len(m.slices_) == 2),
        ({"n_probe_variations": 1}, lambda m: np.abs(m.probe_weights_[-9:]).all()),
        ({"refine_background": True}, lambda m: m.background_.any()),
        ({"refine_gains": True}, lambda m: len(m.gains_) == 130 and np.ptp(m.gains_) > 0),
    ],
)
def test_a_parameter_may_change_between_calls(change, shows):
    first, *others = parts(scan := (e := Experiment()).scan(), 5)
    model = MAGPIE(**BLIND).partial_fit(first).set_params(**change)
    for part in others:
        model.partial_fit(part)
    assert shows(model) and e.error(model) < 0.3 and model.score(scan) > -0.02


def test_a_loaded_model_says_that_its_frames_are_gone(tmp_path):
    first, second = parts(Experiment().scan(), 2)
    save_result(MAGPIE(**BLIND).partial_fit(first), tmp_path / "r.h5")
    with pytest.warns(DataWarning, match="none of its earlier frames"):
        assert len(load_result(tmp_path / "r.h5").partial_fit(second).positions_) == 130


def test_jax_compiles_for_few_canvases(monkeypatch):
    xp, canvases, engine = pytest.importorskip("jax.numpy"), set(), MAGPIE._engine
    monkeypatch.setattr(
        MAGPIE, "_engine", lambda m, w, s: canvases.add(s.object.shape) or engine(m, w, s)
    )
    model = MAGPIE(alpha=1, levels=0, max_iter=1, batch_size=8)
    for part in list(parts(Experiment().scan(), 16))[8:13]:
        model.partial_fit(part.with_probe(xp.asarray(part.probe)))
    assert canvases == {(1, 128, 128)}
