"""Many small scans in one call of the command, against a call for each."""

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
