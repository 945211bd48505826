"""Threads, ranks, size, memory and start-up. Nothing here needs a peer."""

import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from problems import STAR, interleaved, paper_problem, raster, ratio, seconds, table

from magpie_est import MAGPIE, Scan, load_scan

BLIND = {"refine_probe": True, "alpha": 1}
ON_RANKS = """
import sys, numpy as np
from mpi4py import MPI
from magpie_est import MAGPIE, load_scan
model = MAGPIE(max_iter=20, tol=0, alpha=1, refine_probe=sys.argv[2] == "True", random_state=0)
history = model.fit(load_scan(sys.argv[1], lazy=True), comm=MPI.COMM_WORLD).history_
if MPI.COMM_WORLD.rank == 0:
    print(np.median(history["time"]), history["misfit"][-1])
"""
TO_FIRST_EPOCH = """
import os, numpy as np
from magpie_est import MAGPIE, Scan
scan = Scan(np.ones((4, 128, 128)), [[0, 0], [0, 64], [64, 0], [64, 64]], dc="corner")
MAGPIE(max_iter=1, tol=0, callback={}).fit(scan, np.ones((128, 128), "c8"))
"""


def epoch(scan: Scan, epochs: int = 6, **settings: object) -> float:
    return np.median(MAGPIE(max_iter=epochs, tol=0, **settings).fit(scan).history_["time"][1:])


def python(*arguments: object, launcher: tuple[str, ...] = (), **variables: str) -> list[float]:
    command = [*launcher, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | variables, check=True, stdout=subprocess.PIPE)
    return [float(word) for word in done.stdout.split()]


def threads() -> list[str]:
    """Two threads against one."""
    cases = {"1,024 frames at 50 % overlap": (raster(32), {})}
    if STAR.is_file():
        star = load_scan(STAR)
        cases["the star, refined probe"] = (star, BLIND)
        cases["the same on whole pixels"] = (star.with_positions(star.positions.round()), BLIND)
    rows = []
    for name, (scan, settings) in cases.items():
        one, two = interleaved(
            {n: partial(epoch, scan, n_jobs=n, **settings) for n in (1, 2)}, 9
        ).values()
        rows.append(f"{name} | {ratio(one, two):.2f}")
    return table("Scan | Speed-up per epoch", rows)


def ranks() -> list[str]:
    """MPI ranks against one process, after 20 epochs."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not (mpiexec and find_spec("mpi4py")):
        return ["Skipped: there is no MPI."]

    def run(count: int, path: Path, refine: bool) -> list[float]:
        return python("-c", ON_RANKS, path, refine, launcher=(mpiexec, "-n", str(count)))

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        scan, path = raster(32), Path(folder) / "scan.npz"
        np.savez(path, data=scan.frames, positions=scan.positions, probe=scan.probe)
        for refine in (False, True):
            one, two = interleaved(
                {n: lambda n=n, r=refine: run(n, path, r)[0] for n in (1, 2)}, 5
            ).values()
            rows.append(
                f"Speed-up of 2 ranks, 1,024 frames, refine_probe={refine} | {ratio(one, two):.2f}"
            )
    for count in (1, 2, 4) if STAR.is_file() else ():
        rows.append(f"The star's misfit on {count} | {run(count, STAR, True)[1]:.5f}")
    return table("Quantity | Value", rows)


def size() -> list[str]:
    """Ten times the frames and the area, and the memory beyond the inputs."""
    small, large = raster(18), raster(57)
    few, many = interleaved(
        {"few": partial(epoch, small, 21), "many": partial(epoch, large, 4)}, 7
    ).values()
    rows = [f"Time per epoch, {len(large)} frames over {len(small)} | {ratio(many, few):.1f}"]
    for settings in ({}, {"momentum": 0.8, "n_jobs": 2, **BLIND}):
        epoch(small, 3, **settings)
        tracemalloc.start()
        epoch(Scan(large.frames, large.positions, probe=large.probe), 4, **settings)
        objects = (tracemalloc.get_traced_memory()[1] - large.frames.nbytes) / (
            8 * np.prod(large.object_shape)
        )
        tracemalloc.stop()
        rows.append(
            f"Peak memory beyond one float32 copy of the frames, {settings} | {objects:.1f} objects"
        )
    return table("Quantity | Value", rows)


def startup() -> list[str]:
    """From the start of a process, with and without compiled code in the cache."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(python, "-c", NUMBA_CACHE_DIR=cache)
        first = seconds(partial(run, TO_FIRST_EPOCH.format(None)))
        scripts = {
            "Later, to the end of epoch 1": TO_FIRST_EPOCH.format("lambda _: os._exit(0)"),
            "Importing scikit-learn and Numba alone": "import os, numba, sklearn.base; os._exit(0)",
        }
        later = interleaved({n: partial(seconds, partial(run, s)) for n, s in scripts.items()}, 9)
    rows = [f"{name} | {np.median(times):.1f}" for name, times in later.items()]
    return table("Process | Seconds", [f"A whole first fit | {first:.1f}", *rows])


def auto_alpha() -> list[str]:
    """The cost of alpha="auto" against the default alpha."""
    cases = {"section 5.1, 50 epochs": (paper_problem()[0], {"max_iter": 50})}
    if STAR.is_file():
        cases["the star, 20 epochs"] = (load_scan(STAR), {"max_iter": 20, "refine_probe": True})
    rows = []
    for name, (scan, settings) in cases.items():
        fits = {
            a: partial(seconds, partial(MAGPIE(alpha=a, tol=0, **settings).fit, scan))
            for a in ("auto", 0.01)
        }
        rows.append(f"{name} | {ratio(*interleaved(fits, 5).values()):.2f}")
    return table("Fit | Relative cost", rows)
