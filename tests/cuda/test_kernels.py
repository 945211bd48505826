"""The CUDA source: what NVRTC makes of it, and what it computes when it is run on the CPU."""

import ctypes
import importlib.util
import re
from pathlib import Path
from types import SimpleNamespace

import cupy
import numpy as np
import pytest
from sklearn.base import clone

from magpie_est import MAGPIE, RPIE, Geometry
from magpie_est.engines.cuda import check, engine, kernels
from tests.helpers import FAR_FIELD, NEAR_FIELD, assert_close, rebuilt, small_scan

pytestmark = pytest.mark.filterwarnings("error:The CUDA kernels")
TEN = {"max_iter": 10, "tol": 0, "random_state": 0}


def ptxas_report(code, architecture):
    folder = Path(importlib.util.find_spec("nvidia.cuda_nvrtc").submodule_search_locations[0])
    ctypes.CDLL(max(folder.glob("lib/libnvrtc-builtins.so.*")), ctypes.RTLD_GLOBAL)
    nvrtc, program = ctypes.CDLL(max(folder.glob("lib/libnvrtc.so.*"))), ctypes.c_void_p()
    assert not nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"k.cu", 0, 0, 0)
    flags = [*kernels.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    flags = (ctypes.c_char_p * len(flags))(*map(str.encode, flags))
    status, size = nvrtc.nvrtcCompileProgram(program, len(flags), flags), ctypes.c_size_t()
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    assert not status, log.value.decode()
    return log.value.decode()


@pytest.mark.parametrize("architecture", [60, 75, 90, 120])
@pytest.mark.parametrize(("window", "real"), [((100, 37), np.float32), ((512, 512), np.float64)])
def test_nvrtc_compiles_every_kernel_without_spills(window, real, architecture):
    report = ptxas_report(kernels.source(window, real), architecture)
    assert set(re.findall(r"entry function '(\w+)'", report)) == set(kernels.NAMES)
    assert set(re.findall(r"(\d+) bytes spill", report)) == {"0"}
    assert 0 < max(map(int, re.findall(r"(\d+) bytes smem", report))) <= 24 * 1024
    assert not re.search(r"k\.cu\(\d+\): warning", report), report


BLIND = {"refine_probe": True, "alpha": 1}
COVERED = {
    "the paper's": (MAGPIE(alpha=0.1, coarse_correction="paper"), {}),
    "two levels": (MAGPIE(alpha=0.1, levels=2, coarse_correction="paper"), {}),
    "rpie": (RPIE(alpha=0.1), {}),
    "gate": (MAGPIE(alpha=0.1, coarse_correction="gated"), {}),
    "fixed modes": (MAGPIE(alpha=0.1, coarse_correction="gated"), {"modes": 2}),
    "fractional": (MAGPIE(alpha=0.1, coarse_correction="gated"), {"jitter": 1.0}),
    "probe": (MAGPIE(**BLIND), {}),
    "refined modes": (MAGPIE(**BLIND), {"modes": 2, "jitter": 1.0}),
    "mask": (RPIE(alpha=0.1), {"masked": True}),
    "gains": (RPIE(alpha=0.1, refine_gains=True), {}),
    "poisson": (RPIE(alpha=1, noise_model="poisson"), {}),
    "whole object": (MAGPIE(whole_object=True, momentum=0.5, **BLIND), {}),
}


def problem(shape=(24, 24), masked=False, **options):
    scan, truth = small_scan(shape, (3, 4), noise=0.01, **options)
    if masked:
        valid = np.random.default_rng(0).random(scan.shape) > 0.05
        scan = rebuilt(scan, valid=valid, saturation=np.percentile(scan.frames, 99.8))
    return scan, truth


def on_gpu(scan):
    return scan.with_probe(cupy.asarray(scan.probe))


def outputs(model):
    return model.reconstruction_, model.probe_, model.positions_, np.array(model.history_["misfit"])


@pytest.mark.parametrize("shape", [(32, 32), (100, 100), (128, 128), (256, 256), (45, 70)], ids=str)
@pytest.mark.parametrize("case", COVERED)
def test_ten_epochs_agree_with_the_compiled_engine(case, shape, card):
    """From near the truth. Under a flat start, rounding decides the phase of every dark pixel."""
    scan, truth = problem(shape, **COVERED[case][1])
    noise = np.random.default_rng(0).normal(size=(*truth.shape, 2)) @ [1, 1j]
    start = (truth + 0.05 * noise)[
        tuple(map(slice, scan.origin, np.add(scan.origin, scan.object_shape)))
    ]
    card.backwards = len(case) % 2
    compare(clone(COVERED[case][0]).set_params(init=start, **TEN), scan, 1e-5)


@pytest.mark.parametrize("case", COVERED)
def test_in_double_precision_they_agree_from_a_flat_start_too(case):
    scan, _ = problem((32, 32), double=True, **COVERED[case][1])
    compare(clone(COVERED[case][0]).set_params(**TEN), scan, 1e-5)


def compare(model, scan, tolerance):
    expected, found = model.fit(scan).reconstruction_, model.fit(on_gpu(scan)).reconstruction_
    difference = np.linalg.norm(found.get() - expected) / np.linalg.norm(expected)
    print(f"difference {difference:.1e}")
    assert difference < tolerance
    early = model.set_params(max_iter=9).fit(scan).reconstruction_
    assert np.linalg.norm(early - expected) / np.linalg.norm(expected) > 10 * tolerance


EVERYTHING = {"n_probe_modes": 2, "refine_positions": True, "refine_gains": True, **BLIND}
MIXED = {
    "batches": ({"batch_size": 5, "noise_model": "poisson", "whole_object": True}, {}),
    "own u": ({"regularization": lambda light: 2 * (light.max() - light)}, {}),
    "near field": ({}, {"geometry": NEAR_FIELD}),
    "background": ({"refine_background": True, "batch_size": 3}, {}),
    "response": ({}, {"geometry": Geometry(point_spread=0.8)}),
    "slices": ({"n_slices": 2, "slice_spacing": 2e-5}, {"geometry": FAR_FIELD}),
}


@pytest.mark.parametrize("case", MIXED)
def test_either_order_of_threads_gives_the_array_engines_result(case, card):
    settings, options = MIXED[case]
    scan, _ = problem(masked=True, jitter=1.0, double=True, **options)
    model = MAGPIE(**(TEN | EVERYTHING | settings | {"max_iter": 5}))
    expected, runs = outputs(model.set_params(engine="array").fit(scan)), []
    for card.backwards in (False, True):
        runs.append(outputs(model.set_params(engine="auto").fit(on_gpu(scan))))
    for forwards, backwards, right in zip(*runs, expected, strict=True):
        assert_close(
            forwards, right, 1e-6 if model.whole_object else 1e-8
        )  # its splines are single
        assert_close(forwards, backwards, 0)


def test_the_largest_frames_pass_the_check():
    found = check.differences(kernels.Kernels((512, 512), np.float32), cupy.empty((512, 512), "F"))
    assert max(found.values()) < check.TOLERANCE / 50


SOURCE = kernels.source((24, 24), np.float32)
BARRIERS = [match.start() for match in re.finditer(r"__syncthreads\(\);", SOURCE)]


@pytest.fixture
def compiled_from(monkeypatch):
    def use(code):
        monkeypatch.setattr(kernels, "source", lambda *_: code)
        monkeypatch.setattr(check, "_failed", set())
        monkeypatch.setattr(check, "checked", check.cache(check.checked.__wrapped__))

    return use


@pytest.mark.parametrize("start", BARRIERS)
def test_every_barrier_is_needed(start, compiled_from, card):
    compiled_from(SOURCE[:start] + SOURCE[start:].replace("__syncthreads();", "", 1))
    findings = []
    for card.backwards in (False, True):
        findings.append(check.checked.__wrapped__(0, (24, 24), np.dtype("F"))[1])
    assert any(finding.startswith("differ") for finding in findings), findings


BREAKS = {
    "illuminate": ("PIXELS * ramp(shifts + 2 * rows[2 * b], p)", "PIXELS * ramp(shifts, p)"),
    "transmit": ("PIXELS + p] * z;", "PIXELS + p] * conj(z);"),
    "compare": ("at_most(gain, 1)", "gain"),
    "update": ("coherence ? coherence[at] : 1", "real(1)"),
    "blend": ("if (b < blockIdx.y) return;", ""),
    "collect": ("curvature[p] += passed", "curvature[p] = passed"),
    "step_probe": ("alpha * (brightest - u[p])", "alpha * brightest"),
    "the compiler": ("struct grid {", "struct grid"),
}


@pytest.mark.parametrize("name", BREAKS)
def test_a_broken_kernel_is_caught_at_first_use_and_the_image_is_right(name, compiled_from):
    assert SOURCE.count(BREAKS[name][0]) == 1
    compiled_from(SOURCE.replace(*BREAKS[name]))
    scan, model = problem(jitter=1.0)[0], MAGPIE(**TEN, **BLIND)
    with pytest.warns(RuntimeWarning, match="magpie doctor") as said:
        model.fit(on_gpu(scan))
        found = model.fit(on_gpu(scan)).reconstruction_
    assert len(said.list) == 1
    assert_close(found, model.fit(scan).reconstruction_, 1e-4)


def test_divergence_stays_visible():
    scan, _ = problem()
    huge = np.full(scan.object_shape, 1e30, np.complex64)
    with pytest.raises(FloatingPointError):
        RPIE(init=huge, **TEN).fit(on_gpu(scan))


@pytest.mark.parametrize(
    "formula", [lambda light: 0.1 * (light.max() - light).astype(np.float64), lambda _: 2.0]
)
def test_a_regularization_of_any_precision_or_shape_reaches_the_kernels_whole(formula):
    host, model = small_scan()[0], RPIE(regularization=formula, **TEN)
    expected = model.fit(host).reconstruction_
    found = model.fit(host.with_probe(cupy.asarray(host.probe))).reconstruction_
    assert_close(found, expected, 1e-3)


def test_a_passing_lack_of_memory_does_not_turn_the_kernels_off(card, compiled_from):
    compiled_from(SOURCE)
    probe, size = cupy.asarray(np.ones((1, 24, 24), "F")), card.size
    card.size = card.used
    assert check.kernels_for(probe) is None
    card.size = size
    assert check.kernels_for(probe) is not None


def test_an_option_that_the_kernels_do_not_know_goes_to_the_array_engine(monkeypatch):
    task = SimpleNamespace(state=check._problem(np.ones((8, 8), "F"), 1, blind=True)[1])
    task.rule, task.descent = check.BLIND, None
    assert engine._has_kernels(task)
    monkeypatch.setattr(engine, "KNOWN_OPTIONS", set(engine.KNOWN_OPTIONS) - {"poisson"})
    assert not engine._has_kernels(task)
