"""Scans of 2 and 4 GB, streamed. Needs that much disk, and 13 GB of memory to compare with."""

import tempfile
from pathlib import Path

import h5py
import mrcfile
import numpy as np
from problems import interleaved, ratio, table
from scaling import python

from magpie_est import datasets

SIDE, STEP, PERIOD = 360, 8, 20  # 129,600 frames; the object repeats every PERIOD steps
FIT = """
import sys, numpy as np
from magpie_est import MAGPIE, load_scan
scan = load_scan(sys.argv[1], lazy=sys.argv[2] == "True")
history = MAGPIE(alpha=1, max_iter=2, tol=0, momentum=0.8).fit(scan).history_
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(np.mean(history["time"]), peak * 1024 / 1e9, history["misfit"][-1])
"""
WHOLE_JOB = """
import sys, time
from magpie_est.cli import main
start = time.perf_counter()
status = main(["reconstruct", "--quiet", "--strict", "--n-jobs=1", *sys.argv[1:]])
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(time.perf_counter() - start, peak * 1024 / 1e9, status)
"""


def one_period() -> tuple[np.ndarray, np.ndarray]:
    """Its frames, and the probe."""
    truth = np.tile(datasets.photo_object((PERIOD * STEP,) * 2), (2, 2))
    probe = 0.25 * datasets.zone_plate(roughness=0.5)
    tile = datasets.simulate(
        truth, probe, STEP * np.indices((PERIOD, PERIOD)).reshape(2, -1).T, noise=1
    )
    return tile.frames.astype(np.uint16).reshape(PERIOD, PERIOD, 128, 128), probe


def write_scan(path: Path) -> None:
    frames, probe = one_period()
    with h5py.File(path, "w") as file:
        file["positions"], file["probe"] = STEP * np.indices((SIDE, SIDE)).reshape(2, -1).T, probe
        data = file.create_dataset("data", (SIDE**2, 128, 128), np.uint16, chunks=(8, 128, 128))
        for row in range(SIDE):
            data[row * SIDE : (row + 1) * SIDE] = frames[row % PERIOD, np.arange(SIDE) % PERIOD]


def streaming() -> list[str]:
    """A uint16 HDF5 scan, streamed and in memory. Linux only."""
    with tempfile.TemporaryDirectory() as folder:
        write_scan(path := Path(folder) / "scan.h5")
        gigabytes = path.stat().st_size / 1e9
        runs = interleaved(
            {lazy: lambda lazy=lazy: python("-c", FIT, path, lazy) for lazy in (True, False)}, 2
        )
    rows = [
        f"{name} | {np.median(r[:, 0]):.1f} | {ratio(r[:, 0], runs[False][:, 0]):.2f} | "
        f"{r[:, 1].max():.2f} | {r[0, 2]:.4f}"
        for name, r in (("streamed", runs[True]), ("in memory", runs[False]))
    ]
    return table(
        f"{gigabytes:.2f} GB | Seconds per epoch | Relative | Peak resident GB | Misfit", rows
    )


def large_mrc() -> list[str]:
    """The whole of magpie reconstruct, with no probe, on 256 x 256 frames in MRC. Linux only."""
    frames, columns = np.fft.fftshift(one_period()[0], axes=(2, 3)), np.arange(256) % PERIOD
    with tempfile.TemporaryDirectory() as folder:
        with mrcfile.new_mmap(path := Path(folder, "a.mrc"), (256**2, 128, 128), 6) as file:
            for row in range(256):
                file.data[256 * row : 256 * (row + 1)] = frames[row % PERIOD, columns]
        raster = "--scan-shape=256,256", f"--scan-step={STEP}e-9", "--pixel-size=1e-9"
        seconds, peak, status = python("-c", WHOLE_JOB, path, *raster, "-o", folder)
        row = f"{path.stat().st_size / 1e9:.2f} | {peak:.2f} | {seconds:.0f} | {status:.0f}"
    return table("File GB | Peak resident GB | Seconds | Exit status with --strict", [row])
