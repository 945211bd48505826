import os
import shutil
import threading
from pathlib import Path

import joblib
import pytest

import magpie_est
from magpie_est import MAGPIE, LBFGSRetriever, datasets
from magpie_est.engines.threads import Crew
from magpie_est.estimators.inputs import count_threads
from tests.helpers import assert_same_bits, run_python, small_scan


@pytest.mark.parametrize("estimator", [MAGPIE, LBFGSRetriever])
@pytest.mark.parametrize("offset", [0, 0.3])
def test_a_fixed_probe_gives_the_same_bits_on_any_number_of_threads(estimator, offset):
    scan, _ = datasets.make_scan(object_size=640, frame_size=64, random_state=0)
    scan = scan.with_positions(scan.positions + offset)
    one, *others = (
        estimator(n_jobs=n, max_iter=3, tol=0, random_state=0).fit(scan) for n in (1, 2, 5)
    )
    for other in others:
        assert_same_bits(one, other)
        assert one.history_["residual"] == other.history_["residual"]


def test_a_refined_probe_is_reproducible_for_given_threads():
    scan, _ = small_scan(grid=(14, 14), jitter=1, noise=1)
    settings = {"refine_probe": True, "alpha": 1, "max_iter": 30, "tol": 0, "random_state": 0}
    alone, first, second = (MAGPIE(n_jobs=n, **settings).fit(scan) for n in (1, 3, 3))
    assert_same_bits(first, second)
    assert first.score(scan) == pytest.approx(alone.score(scan), rel=0.1)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_of_a_search_use_one_thread(backend):
    assert count_threads(4) == 4 and count_threads(-1) == joblib.cpu_count()
    assert joblib.Parallel(2, backend=backend)(joblib.delayed(count_threads)(4) for _ in "ab") == [
        1,
        1,
    ]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_compilation_works_beside_an_install_that_cannot_be_written(tmp_path, home_is_writable):
    package = tmp_path / "magpie_est"
    shutil.copytree(
        Path(magpie_est.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "engines" / "__pycache__").touch()  # a file in the folder's place stops even root
    home = tmp_path / "home"
    home.mkdir() if home_is_writable else home.touch()
    script = (
        "import numpy as np; from magpie_est.engines import schedule as s; "
        "s.waves(np.zeros((2, 2), int), np.arange(2), (4, 4)); "
        "print(len(s._number_waves.stats.cache_hits))"
    )
    environment = {
        k: v for k, v in os.environ.items() if k not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    }
    folders = {"HOME": str(home), "TMPDIR": str(tmp_path)}
    hits = [
        run_python("-c", script, cwd=tmp_path, env=environment | folders).stdout.strip()
        for _ in "ab"
    ]
    assert hits == ["0", "1"]
    assert any(tmp_path.glob("magpie_est-*")) != home_is_writable


def test_a_crew_works_at_once_passes_errors_on_and_leaves_no_thread():
    before, crew, barrier, seen = threading.active_count(), Crew(), threading.Barrier(3), []
    crew.run(lambda number: (barrier.wait(timeout=60), seen.append(number)), 3)
    assert sorted(seen) == [0, 1, 2]
    with pytest.raises(ZeroDivisionError):
        crew.run(lambda number: 1 / (number - 1), 2)
    crew.dismiss()
    assert threading.active_count() <= before
