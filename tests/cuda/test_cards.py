"""What a fit asks of a card, and of which one. GPU 0 is the current one throughout."""

import warnings
from collections import Counter

import cupy
import numpy as np
import pytest
from cupy.core import tally
from sklearn.model_selection import GridSearchCV, KFold

import magpie_est as magpie
from magpie_est import MAGPIE, BlindMAGPIE, Scan, datasets, metrics, reconstruct
from magpie_est.cli import main
from magpie_est.engines import mpi, portable
from magpie_est.engines.cuda.engine import CudaEngine
from magpie_est.engines.devices import mover
from magpie_est.estimators import fitted
from magpie_est.pipeline.fitting import REVIEWS
from magpie_est.pipeline.options import DEFAULTS
from magpie_est.scan.lazy import LazyFrames
from tests.faults import METRES, Experiment
from tests.helpers import Backend, assert_close, assert_same_bits, rebuilt, small_scan

pytestmark = pytest.mark.filterwarnings("error:The CUDA kernels")
SECOND = Backend(cupy, cupy.cuda.Device(1))
SHORT = {"max_iter": 3, "tol": 0, "random_state": 0}


def test_the_stand_in_refuses_what_cupy_does():
    x = cupy.ones(3)
    for refused in (lambda: np.asarray(x), lambda: x + np.ones(3), lambda: cupy.sum(np.ones(3))):
        with pytest.raises(TypeError):
            refused()
    with pytest.raises(ValueError, match="different from the current device"):
        SECOND.array([1.0]) + 1


def steady_epoch(monkeypatch, scan, **settings):
    """What the fifth epoch asks of the card, and the waits during any of its batches."""
    marks, waits = [], []
    for name in ("_begin", "_finish"):
        own = getattr(CudaEngine, name)

        def marked(engine, task, own=own, name=name):
            (marks if name == "_begin" else waits).append(tally.copy())
            return own(engine, task)

        monkeypatch.setattr(CudaEngine, name, marked)
    model = MAGPIE(**(SHORT | {"max_iter": 6} | settings))
    model.fit(scan.with_probe(cupy.asarray(scan.probe)))
    epoch = marks[-2] - marks[-3]
    per_frame = (epoch["launches"] + epoch["uploads"]) / len(scan)
    print(f"{per_frame:.2f} launches and uploads a frame; {epoch['waits']} waits an epoch")
    return per_frame, (waits[-3] - marks[-3])["waits"], epoch["waits"]


def test_the_papers_call_takes_two_launches_a_frame_and_never_waits(monkeypatch):
    scan, _ = datasets.make_scan(random_state=0)
    launches, inside, between = steady_epoch(monkeypatch, scan, levels=7, alpha=0.01)
    assert len(scan) == 49 and launches <= 2 and inside == 0 and between <= 2


@pytest.mark.parametrize(
    "extras", [{}, {"refine_gains": True, "noise_model": "poisson", "n_probe_modes": 2}]
)
def test_the_pipelines_settings_take_one_launch_a_frame(monkeypatch, extras):
    scan, _ = small_scan((32, 32), (25, 25), jitter=1.0, noise=1)
    settings = DEFAULTS | extras | {"batch_size": 625 // 32}
    launches, inside, between = steady_epoch(monkeypatch, scan, **settings)
    assert launches <= 1 and inside == 0 and between <= 8


def test_the_array_engine_does_not_wait_inside_an_epoch_either():
    scan, waits = SECOND.scan(small_scan(noise=1)[0]), Counter()
    settings = {"refine_gains": True, "noise_model": "poisson", "object_constraint": "absorbing"}
    for size in (2, 30):
        waits[size] -= tally["waits"]
        MAGPIE(engine="array", batch_size=size, coarse_correction="gated", **settings, **SHORT).fit(
            scan
        )
        waits[size] += tally["waits"]
    assert waits[2] == waits[30]


def test_streamed_frames_go_through_pinned_memory():
    scan, before = small_scan()[0], tally["pinned uploads"]
    scan = rebuilt(scan, frames=LazyFrames.of(scan.frames))
    model = MAGPIE(alpha=1, memory_budget=40_000, **SHORT)
    found = model.fit(scan.with_probe(SECOND.array(scan.probe))).reconstruction_
    assert tally["pinned uploads"] - before >= 3 * 3
    assert_close(found, model.fit(scan).reconstruction_, 1e-4)


@pytest.mark.parametrize("engine", ["auto", "array"])
def test_a_small_card_gets_smaller_batches(card, engine):
    scan, _ = small_scan(grid=(20, 20))
    scan, model = scan.with_probe(cupy.asarray(scan.probe)), MAGPIE(alpha=1, engine=engine, **SHORT)
    roomy = model.set_params(batch_size=400, coarse_correction="gated").fit(scan).history_["misfit"]
    card.size = card.used + 1_200_000  # less than the frames and one such batch
    assert portable.frames_per_batch(fitted.state_of(model), 2**28) < 20
    assert model.fit(scan).history_["misfit"][-1] < 1.5 * roomy[-1]


def test_estimators_and_searches_work_on_the_second_gpu(tmp_path):
    host, _ = small_scan(jitter=1.0, noise=1)
    scan = SECOND.scan(host)
    model = MAGPIE(alpha="auto", init="auto", refine_probe=True, **SHORT)
    expected = model.fit(host).reconstruction_
    assert SECOND.owns(model.fit(scan).reconstruction_) and SECOND.owns(model.predict(scan))
    assert_close(model.reconstruction_, expected, 1e-3)
    assert SECOND.owns(MAGPIE(refine_probe=True, **SHORT).fit(scan.with_probe(None)).probe_)
    assert SECOND.owns(MAGPIE(**SHORT).partial_fit(scan[:15]).partial_fit(scan[15:]).probe_)
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(MAGPIE(**SHORT), {"alpha": [0.1, 1]}, cv=folds, error_score="raise")
    assert SECOND.owns(search.fit(scan).best_estimator_.reconstruction_)
    assert metrics.lit_area(model).any() and model.format_levels()
    assert metrics.magnitude_error(model.reconstruction_, SECOND.array(expected)) < 0.1
    assert magpie.estimate_resolution(model, scan).resolution > 0
    magpie.export_tiff(model, tmp_path / "image.tiff")
    assert magpie.plotting.plot_summary(model).axes and cupy.cuda.Device().id == 0


def test_reconstruct_takes_every_step_there_and_resumes(tmp_path):
    e = Experiment()
    e.expose()[:, 3, 3], e.given = 9000, e.true[:, ::-1]
    e.frames[50] = e.rng.poisson(300, e.frames.shape[1:])
    scan, path = SECOND.scan(e.scan()), tmp_path / "r.h5"

    def save(model):
        if model.n_iter_ == 4:
            magpie.save_result(model, path, overwrite=True)

    model = reconstruct(scan, callback=save)
    assert fitted.record_of(model).done == (*REVIEWS, "verdict")
    assert {"bad_pixels", "mapped_positions", "unlike_frames"} <= set(model.report_.codes)
    assert SECOND.owns(model.reconstruction_) and model.report_.verdict == "trustworthy"
    assert -model.score(scan) == pytest.approx(model.history_["misfit"][-1], rel=0.01)
    assert_same_bits(reconstruct(scan, resume=path), model)
    magpie.save_result(model, path, overwrite=True)
    assert e.error(magpie.load_result(path)) < 0.1
    for start in (path, model):
        again = reconstruct(scan, start=start, max_iter=3, tol=0)
        assert SECOND.owns(again.reconstruction_) and again.history_["misfit"][-1] < 0.01


@pytest.mark.parametrize("fault", [pytest.param("thicken", marks=pytest.mark.slow), "vary"])
def test_a_model_that_has_grown_is_fitted_there(fault):
    getattr(e := Experiment(), fault)()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", magpie.ImageWarning)
        model = reconstruct(e.scan(), device="cuda:1")
    code = {"thicken": "n_slices", "vary": "n_probe_variations"}[fault]
    assert SECOND.owns(model.slices_) and code in model.report_.codes


def test_frames_on_a_gpu_go_with_any_start_and_any_device():
    scan, quick = SECOND.scan(Experiment().scan(probe=None)), {"skip": "all", **SHORT}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", magpie.ImageWarning)
        lens = {"convergence": 4.2e-3, "defocus": 40 * METRES}
        assert SECOND.owns(reconstruct(scan, **lens, **quick).probe_)
        assert isinstance(reconstruct(scan, device="cpu", **lens, **quick).probe_, np.ndarray)
        assert reconstruct(scan, device="cuda:0", **lens, **quick).probe_.device.id == 0
    assert SECOND.owns(magpie.calibrate(scan).probe) and magpie.diagnose(scan)


@pytest.mark.parametrize(
    ("count", "device", "cause"), [(2, "cuda:7", "cuda:0 to cuda:1"), (0, "cuda", "nvidia-smi")]
)
def test_a_gpu_that_is_not_there_is_refused_before_any_work(
    card, monkeypatch, count, device, cause
):
    card.count = count
    monkeypatch.setattr("magpie_est.pipeline.run.Job", None)
    with pytest.raises(ValueError, match=cause):
        reconstruct(small_scan()[0], device=device)


@pytest.mark.parametrize(
    ("device", "rank", "gpu"), [("cuda", 3, 1), ("cuda", 2, 0), ("cuda:1", 0, 1)]
)
def test_ranks_spread_over_their_nodes_gpus(monkeypatch, device, rank, gpu):
    monkeypatch.setattr(mpi, "rank_in_node", lambda comm: rank)
    assert mover(device, comm=object())(np.ones(1)).device.id == gpu


def test_batches_are_sized_for_the_gpu(card):
    card.size = 2**34
    scan = Scan(np.ones((50, 256, 256), "f"), np.zeros((50, 2)), dc="corner")
    scan = scan.with_probe(np.ones((20, 256, 256), "F"))
    state = fitted.first_state(MAGPIE(init=np.ones((256, 256), "F")), scan)
    assert portable.frames_per_batch(state, 2**28) == 2
    assert portable.frames_per_batch(state.moved_to(cupy.ones(1, "F")), 2**28) == 34


def test_a_devices_fit_does_not_compile_the_cpu_engine(monkeypatch):
    scan, _ = small_scan()
    monkeypatch.setattr("magpie_est.engines.compiled.CompiledEngine", None)
    monkeypatch.setattr("magpie_est.solvers.stability.TOO_DENSE_TO_TRY", np.inf)
    monkeypatch.setattr("magpie_est.solvers.stability.SURELY_SAFE", (0, 0))
    assert MAGPIE(**SHORT).fit(SECOND.scan(scan)).coarse_correction_ in ("paper", "gated")


def test_the_blind_step_has_no_kernels_and_is_still_taken_on_a_card():
    scan, _ = small_scan(grid=(2, 3), noise=0.1, double=True)
    model = BlindMAGPIE(max_iter=1, tol=0, random_state=0)
    expected = model.set_params(engine="array").fit(scan).probe_
    assert_close(model.set_params(engine="auto").fit(SECOND.scan(scan)).probe_, expected, 1e-9)


def test_the_doctor_checks_and_times_each_card(card, capsys):
    assert main(["doctor"]) == 0
    said = capsys.readouterr().out
    assert "cuda:1" in said and said.count("agree with the array engine") == 2
    misfits = [float(line.split()[-1]) for line in said.splitlines() if "us a frame" in line]
    assert misfits == pytest.approx([misfits[0]] * 6, rel=1e-3)
    card.count = 0
    assert main(["doctor"]) == 0 and "finds no GPU" in capsys.readouterr().out
