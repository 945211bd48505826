"""This checkout against an earlier one, whose folder `MAGPIE_EARLIER` names."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from problems import interleaved, measured_scans, ratio, seconds, table

HERE, EARLIER = Path(__file__).parents[2], os.environ.get("MAGPIE_EARLIER")
WORKER = """
import functools, sys, warnings, numpy as np
from magpie_est import MAGPIE, datasets
warnings.simplefilter("ignore")
BLIND = {"refine_probe": True, "alpha": 1}
CASES = [{}, BLIND, BLIND | {"n_probe_modes": 3, "refine_positions": True}, {"engine": "array"}]
@functools.lru_cache(2)
def scan(size, offset):
    whole = datasets.make_scan(object_size=size * 17 // 2, frame_size=size, noise=0)[0]
    return whole.with_positions(whole.positions + offset)
for line in sys.stdin:
    size, case = map(int, line.split())
    model = MAGPIE(max_iter=4, tol=0, **CASES[case]).fit(scan(size, 0.3 * (case in (1, 2))))
    print(np.median(model.history_["time"][1:]) / len(model.positions_), flush=True)
"""


def environment(folder: object) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(folder)}


def ask(worker: subprocess.Popen, size: int, case: int) -> float:
    print(size, case, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def earlier_frames() -> list[str]:
    """How many times faster a frame is than it was, on 256 frames."""
    if not EARLIER:
        return ["Skipped: MAGPIE_EARLIER is not set."]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    start = partial(subprocess.Popen, [sys.executable, "-P", "-c", WORKER], **pipes)
    rows = []
    with start(env=environment(EARLIER)) as old, start(env=environment(HERE)) as new:
        for size in map(int, os.environ.get("MAGPIE_SIZES", "64 98 100 128 192 256").split()):
            cells = []
            for case in range(4 if size == 64 else 3):
                trials = {
                    name: partial(ask, w, size, case) for name, w in (("old", old), ("new", new))
                }
                times = interleaved(trials, 3 if size > 128 or case > 1 else 5)
                cells.append(f"{ratio(*times.values()):.2f}")
            rows.append(" | ".join([str(size), *cells, *[""] * (4 - len(cells))]))
    return table("Frame | Plain | Refined, fractional | 3 modes, positions | Array engine", rows)


def earlier_command() -> list[str]:
    """The whole command on the measured scans, with all cores and a warm cache."""
    if not EARLIER:
        return ["Skipped: MAGPIE_EARLIER is not set."]

    def run(checkout: object, words: list[str]) -> None:
        command = [sys.executable, "-P", "-m", "magpie_est", "reconstruct", *words]
        command += ["--quiet", "-o", "result.h5"]
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(command, cwd=folder, env=environment(checkout), check=True)

    rows = []
    for name, words in measured_scans().items():
        trials = {str(x): partial(seconds, partial(run, x, words)) for x in (EARLIER, HERE)}
        old, new = interleaved(trials, 3).values()
        rows.append(f"{name} | {np.median(old):.1f} | {np.median(new):.1f} | {ratio(new, old):.2f}")
    return table("Scan | Earlier, seconds | Now | Relative", rows)
