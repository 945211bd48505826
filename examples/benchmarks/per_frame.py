"""The cost of one frame's update."""

import os
from functools import partial
from importlib.util import find_spec
from unittest import mock

import numpy as np
import peers
import scipy.fft
from problems import interleaved, raster, ratio, seconds, table

from magpie_est import MAGPIE, Scan


def ours(scan: Scan, library: str = "rocket", **settings: object) -> float:
    with mock.patch.dict(os.environ, MAGPIE_FFT=library):
        model = MAGPIE(max_iter=6, tol=0, **settings).fit(scan)
    return np.median(model.history_["time"][1:]) / len(scan)


def theirs(program: str, scan: Scan, **settings: object) -> float:
    return np.median(np.diff(peers.trace(program, scan, 4, **settings)[0])) / len(scan)


def bare_pair(scan: Scan) -> float:
    return np.median(
        [seconds(lambda: scipy.fft.ifft2(scipy.fft.fft2(scan.probe))) for _ in range(200)]
    )


def frames() -> list[str]:
    """MAGPIE beside our rPIE, a bare scipy.fft pair and PtyLab's rPIE."""
    rows = []
    for size in (64, 100, 128, 256):
        scan = raster(7, size)
        builds = {"default": "rocket"} | ({"FFTW extra": "auto"} if find_spec("pyfftw") else {})
        trials = {"pair": partial(bare_pair, scan)}
        for build, library in builds.items():
            trials[build] = partial(ours, scan, library)
            trials[f"{build} rPIE"] = partial(ours, scan, library, levels=0)
        if peers.installed("PtyLab"):
            trials["PtyLab"] = partial(theirs, "PtyLab", scan, engine="rPIE", alphaObject=0.01)
        times = interleaved(trials, 21)
        peer = times.get("PtyLab", np.nan)
        for build in builds:
            own = times[build]
            costs = f"{ratio(own, times[f'{build} rPIE']):.2f} | {ratio(own, times['pair']):.2f}"
            rows.append(
                f"{size} | {build} | {1e6 * np.median(own):.0f} | {costs} | "
                f"{1e6 * np.median(peer):.0f} | {ratio(peer, own):.1f}"
            )
    header = "Frame | Install | MAGPIE, us | Over our rPIE | Over an FFT pair | PtyLab, us"
    return table(f"{header} | Speed-up", rows)


def options() -> list[str]:
    """What each option costs, at 128 x 128."""
    scan = raster(23)
    valid = np.arange(128) % 16 > np.zeros((128, 1))
    between, blind = scan.with_positions(scan.positions + 0.3), {"refine_probe": True, "alpha": 1}
    cases = {
        "none": (scan, {}),
        "mask": (Scan(scan.frames, scan.positions, probe=scan.probe, valid=valid), {}),
        "refined probe": (scan, blind),
        "sub-pixel": (between, {}),
        "sub-pixel, refined probe": (between, blind),
        "the same, 3 modes, refined positions": (
            between,
            blind | {"n_probe_modes": 3, "refine_positions": True},
        ),
    }
    times = interleaved(
        {name: partial(ours, s, **settings) for name, (s, settings) in cases.items()}, 3
    )
    return table(
        "Options | Time per frame, relative",
        [f"{n} | {ratio(t, times['none']):.2f}" for n, t in times.items()],
    )


def pytorch() -> list[str]:
    """The portable engine on PyTorch's CPU build, beside Pty-Chi's rPIE."""
    if not peers.installed("ptychi"):
        return ["Skipped: Pty-Chi is not installed."]
    import torch

    scan, rows = raster(8), []
    tensors = Scan(torch.asarray(scan.frames), scan.positions, probe=torch.asarray(scan.probe))
    for batch in (1, 16, 64):
        # Without a batch size, a tiny budget makes batches of one frame.
        settings = {"batch_size": batch} if batch > 1 else {"memory_budget": 1}
        peer = partial(theirs, "ptychi", scan, engine="rPIE", batch=batch, alpha=0.01)
        times = interleaved({"ours": partial(ours, tensors, **settings), "peer": peer}, 5)
        own, other = times.values()
        medians = f"{1e3 * np.median(own):.2f} | {1e3 * np.median(other):.2f}"
        rows.append(f"{batch} | {medians} | {ratio(other, own):.1f}")
    return table("Batch | MAGPIE, ms per frame | Pty-Chi, ms per frame | Speed-up", rows)
