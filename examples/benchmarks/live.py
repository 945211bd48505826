"""Frames that arrive while the fit runs."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from problems import STAR, seconds, table

from magpie_est import MAGPIE, Scan, datasets, load_scan, metrics, reconstruct
from magpie_est.pipeline.live import follow
from magpie_est.plotting import plot_summary

RATE, SIDE = 500, 80  # frames per second; rows and columns of the scan
SHORT = {"max_iter": 15, "tol": 0}
WRITER = f"""
import sys, time, h5py, numpy as np
frames = np.load("frames.npy")
with h5py.File("live.h5", "w", libver="latest") as file:
    growing = dict(maxshape=(None, 128, 128), chunks=(1, 128, 128))
    data = file.create_dataset("data", (0, 128, 128), "u2", **growing)
    file.swmr_mode = True
    print(start := time.time(), flush=True)
    for k in range(0, len(frames), 10):
        time.sleep(max(start + k / {RATE} - time.time(), 0))
        data.resize(k + 10, 0)
        data[k:] = frames[k : k + 10]
        data.flush()
"""


def parts() -> list[str]:
    """The star through partial_fit in 12 parts."""
    if not STAR.is_file():
        return [f"Skipped: {STAR} is missing."]
    scan, settings = load_scan(STAR), {"alpha": 1, "refine_probe": True, "random_state": 0}
    offline, model = MAGPIE(max_iter=10, tol=0, **settings).fit(scan), MAGPIE(**settings)
    times = [
        seconds(
            partial(model.partial_fit, Scan(scan.frames[k], scan.positions[k], probe=scan.probe))
        )
        for k in np.array_split(np.arange(len(scan)), 12)
    ]
    rows = [
        f"Misfit over that of a 10-epoch fit | {model.score(scan) / offline.score(scan):.2f}",
        f"Time of calls 10 to 12 over calls 4 to 6 | {sum(times[9:]) / sum(times[3:6]):.2f}",
    ]
    return table("Quantity | Value", rows)


def following() -> list[str]:
    """Beside a process that writes 128 x 128 frames at 500 a second."""
    positions = 10.0 * np.indices((SIDE, SIDE)).reshape(2, -1).T
    positions += np.random.default_rng(0).integers(0, 4, positions.shape)
    truth, probe = datasets.photo_object((10 * SIDE + 128,) * 2), 0.3 * datasets.zone_plate()
    scan = datasets.simulate(truth, probe, positions, noise=1, random_state=0)
    shown, known = [], {"positions": positions, "probe": probe}
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "frames.npy"), scan.frames.astype(np.uint16))
        with subprocess.Popen(
            [sys.executable, "-c", WRITER], cwd=folder, stdout=subprocess.PIPE
        ) as writer:
            start = float(writer.stdout.readline())

            def show(model: MAGPIE) -> None:
                plot_summary(model).savefig(Path(folder, "live.png"))
                newest = np.flatnonzero((positions == model.positions_[-1]).all(axis=1))[0]
                shown.append((time.time() - start, newest / RATE))

            whole, rest = follow(Path(folder, "live.h5"), known, show, idle=30)
        final = reconstruct(whole, **rest, **SHORT)
    drawn, newest = np.array(shown).T
    lags, stale = drawn - newest, drawn - np.r_[0, newest[:-1]]
    models = final, reconstruct(scan.with_positions(positions), **SHORT)
    inside, (height, width) = metrics.lit_area(final, 0.5), final.reconstruction_.shape
    errors = [
        metrics.image_error(m.reconstruction_, truth[:height, :width], inside) for m in models
    ]
    rows = [
        f"Median lag of a new picture | {np.median(lags):.1f} s",
        f"Worst lag of a picture when it is replaced | {max(stale):.1f} s",
        f"Pictures in {len(scan) / RATE:.0f} s of frames | {len(lags)}",
        f"Image error, followed and offline, after 15 epochs | {errors[0]:.4f}, {errors[1]:.4f}",
    ]
    return table("Quantity | Value", rows)


def long_scan() -> list[str]:
    """102,400 frames of 64 x 64 through partial_fit, 200 at a time."""
    period, step, probe = 16, 12, datasets.zone_plate((64, 64), defocus=2.5e-4)
    truth = np.tile(datasets.photo_object((period * step,) * 2), (2, 2))
    tile = datasets.simulate(truth, probe, step * np.indices((period,) * 2).reshape(2, -1).T)
    frames, model, times = tile.frames.reshape(period, period, 64, 64), MAGPIE(alpha=1), []
    for some in np.array_split(np.indices((320, 320)).reshape(2, -1).T, 512):
        scan = Scan(frames[*(some % period).T], step * some, probe=probe, dc="corner")
        times.append(seconds(partial(model.set_params(refine_probe=True).partial_fit, scan)))
    quarters = (f"{1e3 * np.mean(x):.0f}" for x in np.array_split(times[2:], 4))
    return table(
        "Milliseconds a call: first quarter | Second | Third | Last", [" | ".join(quarters)]
    )
