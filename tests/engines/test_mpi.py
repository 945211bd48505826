import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from magpie_est import MAGPIE, LBFGSRetriever, load_result
from magpie_est.engines.mpi import bisect
from magpie_est.metrics import complex_error, lit_area
from tests.faults import METRES, Experiment
from tests.helpers import small_scan

MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def mpi(ranks, *arguments):
    pytest.importorskip("mpi4py")
    if MPIEXEC is None:
        pytest.skip("there is no mpiexec")
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=240, stdin=subprocess.DEVNULL
    )


@pytest.fixture
def saved(tmp_path):
    scan, truth = small_scan(grid=(13, 17), jitter=1, noise=2)
    np.savez(tmp_path / "scan.npz", data=scan.frames, positions=scan.positions, probe=scan.probe)
    return tmp_path / "scan.npz", scan.with_positions(scan.positions), truth


@pytest.mark.parametrize("count", [1, 2, 3, 7])
def test_shares_are_equal_and_complete(count):
    shares = bisect(np.random.default_rng(0).random((50, 2)), np.arange(50), count)
    assert (
        sorted(np.concatenate(shares)) == list(range(50)) and np.ptp([len(s) for s in shares]) <= 1
    )


def test_other_estimators_refuse_by_name():
    with pytest.raises(ValueError, match="LBFGSRetriever does not take comm"):
        LBFGSRetriever().fit(small_scan()[0], comm=object())


@pytest.mark.parametrize(("ranks", "refine"), [(2, False), (3, True)])
def test_ranks_reach_one_processs_image_from_their_own_frames(saved, tmp_path, ranks, refine):
    path, scan, truth = saved
    settings = {
        "alpha": 1,
        "max_iter": 30,
        "tol": 0,
        "random_state": 0,
        "refine_probe": refine,
        "refine_positions": refine,
    }
    script = f"""
import numpy as np
from mpi4py import MPI
from magpie_est import MAGPIE, Scan, save_result
stored, comm, read, sizes = np.load({str(path)!r}), MPI.COMM_WORLD, set(), []
class Watched:
    shape, dtype, chunks = stored["data"].shape, stored["data"].dtype, None
    def __getitem__(self, key):
        read.update(range(self.shape[0])[key[0]])
        return stored["data"][key]
scan = Scan(Watched(), stored["positions"], probe=stored["probe"], dc="corner")
model = MAGPIE(**{settings}, callback=lambda m: sizes.append(m.reconstruction_.size))
model.fit(scan, comm=comm)
assert comm.allreduce(len(read)) == len(scan) and max(sizes) < 0.7 * model.reconstruction_.size
if comm.rank == comm.size - 1:
    save_result(model, {str(tmp_path / "out.h5")!r})
"""
    done = mpi(ranks, "-c", script)
    assert done.returncode == 0, done.stderr
    shared, alone = load_result(tmp_path / "out.h5"), MAGPIE(**settings).fit(scan)
    (top, left), (height, width) = scan.origin, scan.object_shape
    truth, lit = truth[top : top + height, left : left + width], lit_area(alone)
    assert complex_error(shared.reconstruction_, truth, lit) < 1.2 * complex_error(
        alone.reconstruction_, truth, lit
    )
    assert shared.score(scan) == pytest.approx(-shared.history_["misfit"][-1], rel=1e-3)
    assert abs(shared.positions_ - scan.positions).max() < 0.5


@pytest.mark.slow
def test_a_prior_sees_the_whole_image_on_every_rank(saved):
    script = f"""
import numpy as np
from mpi4py import MPI
from magpie_est import MAGPIE, load_scan
scan = load_scan({str(saved[0])!r})
ramp = np.arange(np.prod(scan.object_shape)).reshape(scan.object_shape) * 1e-4 + 0.5
model = MAGPIE(prior=lambda z: 0 * z + ramp, max_iter=1, tol=0).fit(scan, comm=MPI.COMM_WORLD)
inner = np.s_[4:-4, 4:-4]  # no rank holds the corners that no window covers
np.testing.assert_allclose(model.reconstruction_[inner], ramp[inner], 1e-5)
"""
    done = mpi(2, "-c", script)
    assert done.returncode == 0, done.stderr


def test_the_command_checkpoints_and_resumes(saved, tmp_path):
    command = [
        "-m",
        "magpie_est",
        "reconstruct",
        saved[0],
        "-o",
        tmp_path / "out.h5",
        "--mpi",
        "--resume",
    ]
    for epochs in (3, 6):
        done = mpi(2, *command, "--checkpoint-every", 0, "--tol", 0, "--max-iter", epochs)
        assert done.returncode == 0 and done.stdout.count("Wrote") == 1, done.stderr
    history = load_result(tmp_path / "out.h5").history_["misfit"]
    assert len(history) == 6 and history[-1] < history[2]


def test_an_error_on_one_rank_ends_all_with_its_message(saved):
    script = f"""
from mpi4py import MPI
from magpie_est import MAGPIE, load_scan
def fail(model):
    if MPI.COMM_WORLD.rank == 1:
        raise OSError("the disk is full")
MAGPIE(callback=fail).fit(load_scan({str(saved[0])!r}), comm=MPI.COMM_WORLD)
"""
    done = mpi(2, "-c", script)
    assert done.returncode != 0 and "rank 1: OSError: the disk is full" in done.stderr


def test_ranks_share_the_corrections_and_the_richer_models(tmp_path):
    e = Experiment()
    e.thicken()
    e.frames = e.rng.poisson(e.frames * e.rng.uniform(0.6, 1.4, (130, 1, 1)))
    e.frames[:, 3, 30], e.frames[50] = 9000, 700
    np.savez(tmp_path / "a.npz", data=e.frames, positions=e.given, probe=e.probe)
    optics = "--wavelength", 2e-12, "--pixel-size", 1e-10, "--position-unit", "px"
    flags = "-o", tmp_path / "r.h5", "--mpi", "--n-slices", 2, "--slice-spacing", 22 * METRES
    done = mpi(2, "-m", "magpie_est", "reconstruct", tmp_path / "a.npz", *flags, *optics)
    assert done.returncode == 0 and done.stdout.count("Verdict") == 1, done.stderr
    model = load_result(tmp_path / "r.h5")
    assert model.report_.frames_left_out.tolist() == [50] and model.gains_ is not None
    assert e.error(model) < 0.2


@pytest.mark.slow
def test_two_ranks_exchange_more_than_two_gibibytes():
    script = """
import numpy as np
from mpi4py import MPI
from magpie_est import Scan
from magpie_est.engines import open_workload
from magpie_est.state import State
comm, positions = MPI.COMM_WORLD, np.array([[0, 0], [1, 0], [0, 9], [1, 9]])
work = open_workload(Scan(np.ones((4, 4, 4)), positions, dc="corner"), comm)
part = np.full((2**28 // 20 + 9, *work.canvas.shape), comm.rank + 2, np.complex64)
state = State(canvas=work.canvas, object=part, probe=None, positions=positions)
whole = work.whole_at_first(state).object
assert part.nbytes > 2**31 and (comm.rank or (whole[-1, 0, [0, -1]] == [2, 3]).all())
del whole, state
assert work.sum(part)[-1, -1, -1] == 5
"""
    done = mpi(2, "-c", script)
    assert done.returncode == 0, done.stderr


def test_ranks_share_a_response_and_the_coarsest_level(saved):
    script = f"""
from mpi4py import MPI
from magpie_est import MAGPIE, load_scan
from magpie_est.metrics import complex_error, lit_area
scan = load_scan({str(saved[0])!r}, point_spread=0.5, oversampling=2, lazy=True)
settings = dict(alpha=1, max_iter=12, tol=0, random_state=0, whole_object=True)
shared, alone = MAGPIE(**settings).fit(scan, comm=MPI.COMM_WORLD), MAGPIE(**settings).fit(scan)
assert shared.probe_.shape == (48, 48) and abs(shared.score(scan) / alone.score(scan) - 1) < 0.1
assert complex_error(shared.reconstruction_, alone.reconstruction_, lit_area(alone, 0.5)) < 0.05
"""
    done = mpi(2, "-c", script)
    assert done.returncode == 0, done.stderr
