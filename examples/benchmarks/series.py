"""Many small scans in one call of the command, against a call for each, and on two cores."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from problems import seconds, table

from magpie_est import datasets, load_result

COUNT = 20


def command(folder: str, output: str, *files: str) -> None:
    words = "-m", "magpie_est", "reconstruct", *files, "--quiet", "--overwrite", "-o", output
    subprocess.run([sys.executable, *words], cwd=folder, stderr=subprocess.DEVNULL)


def series() -> list[str]:
    """Scans of 121 frames of 32 x 32 with their probe. The eighth file is damaged."""
    with tempfile.TemporaryDirectory() as folder:
        names = [f"scan{k}.npz" for k in range(COUNT)]
        for k, name in enumerate(names):
            scan, _ = datasets.make_scan(
                object_size=96, frame_size=32, overlap_ratio=0.8, random_state=k
            )
            np.savez(
                Path(folder, name), data=scan.frames, positions=scan.positions, probe=scan.probe
            )
        Path(folder, names[7]).write_bytes(Path(folder, names[7]).read_bytes()[:9000])
        command(folder, ".", names[0])
        apart = sum(seconds(partial(command, folder, ".", name)) for name in names)
        together = seconds(partial(command, folder, "series", *names))
        pairs = [
            [load_result(x).reconstruction_ for x in (path, Path(folder, path.name))]
            for path in Path(folder, "series").glob("*.h5")
        ]
    same = sum(np.array_equal(*pair) for pair in pairs)
    return table(
        "A call each (s) | One call (s) | Ratio | Results | With the same bits",
        [f"{apart:.1f} | {together:.1f} | {together / apart:.2f} | {len(pairs)} | {same}"],
    )


TIMED = """
import os, resource, sys, time
from pathlib import Path
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
from magpie_est import reconstruct_series
files = sorted(Path().glob("*.npz"))
reconstruct_series(files[:3], "warm", overwrite=True, n_workers=1)
before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.monotonic()
reconstruct_series(files, "results", overwrite=True)
print(time.monotonic() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / before)
"""


def two_cores() -> list[str]:
    """`reconstruct_series` on one core and on two, with the start of its second process. Linux."""
    if len(os.sched_getaffinity(0)) < 2:
        return ["This needs two cores."]
    scans, _ = datasets.make_pillar_series(angles=np.arange(COUNT) * 9, random_state=0)
    with tempfile.TemporaryDirectory() as folder:
        for k, scan in enumerate(scans):
            path = Path(folder, f"scan{k:02}.npz")
            np.savez(path, data=scan.frames, positions=scan.positions, probe=scan.probe)
        (one, growth), (two, _) = (
            map(
                float, subprocess.check_output([sys.executable, "-c", TIMED, n], cwd=folder).split()
            )
            for n in "12"
        )
    return table(
        "One core (s) | Two cores (s) | Ratio | Peak memory after 23 scans over that after 3",
        [f"{one:.1f} | {two:.1f} | {two / one:.2f} | {growth:.2f}"],
    )
