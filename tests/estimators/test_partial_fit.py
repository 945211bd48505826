import numpy as np
import pytest

from magpie_est import MAGPIE, Scan
from tests.faults import Experiment

BLIND = {"alpha": 1, "refine_probe": True, "random_state": 0}


def parts(scan, count):
    for some in np.array_split(np.arange(len(scan)), count):
        yield Scan(scan.frames[some], scan.positions[some], probe=scan.probe)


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
