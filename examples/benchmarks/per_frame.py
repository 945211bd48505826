"""The cost of one frame's update."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import peers
from problems import STAR, interleaved, raster, ratio, seconds, table, whole_pixel_star

from magpie_est import MAGPIE, Geometry, Scan, load_scan

PHASER_STEPS = {"epie": 0.05, "lsqml": 1.0, "adam": 0.01}


def ours(scan: Scan, **settings: object) -> float:
    model = MAGPIE(**{"max_iter": 8, "tol": 0} | settings).fit(scan)
    return np.median(model.history_["time"][1:]) / len(scan)


def theirs(program: str, scan: Scan, **settings: object) -> float:
    return np.median(np.diff(peers.trace(program, scan, 4, **settings)[0])) / len(scan)


def bare_pair(size: int) -> partial:
    """FFTW's two transforms alone, with a measured plan."""
    import pyfftw

    wave, spectrum = (pyfftw.zeros_aligned((size, size), np.complex64) for _ in range(2))
    there = pyfftw.FFTW(wave, spectrum, (0, 1), flags=["FFTW_MEASURE"])
    back = pyfftw.FFTW(spectrum, wave, (0, 1), "FFTW_BACKWARD", flags=["FFTW_MEASURE"])
    return partial(
        lambda: seconds(lambda: [(there.execute(), back.execute()) for _ in range(200)]) / 200
    )


def frames() -> list[str]:
    """MAGPIE beside our rPIE, two bare FFTW transforms and PtyLab's rPIE."""
    rows = []
    for size in (64, 100, 128, 256):
        scan = raster(7, size)
        trials = {"MAGPIE": partial(ours, scan), "rPIE": partial(ours, scan, levels=0)}
        if find_spec("pyfftw"):
            trials["FFTW"] = bare_pair(size)
        if peers.installed("PtyLab"):
            trials["PtyLab"] = partial(theirs, "PtyLab", scan, engine="rPIE", alphaObject=0.01)
        times = interleaved(trials, 9)
        own, pair, peer = (times.get(name, np.nan) for name in ("MAGPIE", "FFTW", "PtyLab"))
        costs = f"{ratio(own, times['rPIE']):.2f} | {ratio(own, pair):.2f} | {ratio(peer, own):.1f}"
        rows.append(f"{size} | {1e6 * np.median(own):.0f} | {costs}")
    return table("Frame | MAGPIE, us | Over our rPIE | Over FFTW's pair | Speed-up on PtyLab", rows)


def options() -> list[str]:
    """What each option costs, at 128 x 128."""
    scan = raster(17)
    thick = Scan(
        scan.frames,
        scan.positions,
        probe=scan.probe,
        geometry=Geometry(wavelength=1.4e-10, pixel_size=2e-8),
    )
    valid = np.arange(128) % 16 > np.zeros((128, 1))
    between, blind = scan.with_positions(scan.positions + 0.3), {"refine_probe": True, "alpha": 1}
    lines = np.c_[[1.2e-10, 1.4e-10, 1.6e-10], np.ones(3)]

    def with_optics(**optics: object) -> Scan:
        return Scan(
            scan.frames,
            scan.positions,
            probe=scan.probe,
            geometry=replace(thick.geometry, **optics),
        )

    cases = {
        "none": (scan, {}),
        "mask": (Scan(scan.frames, scan.positions, probe=scan.probe, valid=valid), {}),
        "refined probe": (scan, blind),
        "sub-pixel": (between, {}),
        "sub-pixel, refined probe": (between, blind),
        "the same, 2 variations": (between, blind | {"n_probe_variations": 2}),
        "the same, gains and background": (
            between,
            blind | {"refine_gains": True, "refine_background": True},
        ),
        "4 slices": (thick, {"n_slices": 4, "slice_spacing": 1e-5, "alpha": 1}),
        "4 slices of a tilted crystal": (
            with_optics(crystal_tilt=(1e-4, 0)),
            {"n_slices": 4, "slice_spacing": 1e-5, "alpha": 1},
        ),
        "a point spread of 1.3 pixels": (with_optics(point_spread=1.3), {}),
        "3 wavelengths": (with_optics(spectrum=lines), {}),
        "a window twice as wide": (with_optics(oversampling=2), {}),
        "a tilted surface": (with_optics(surface_tilt=1.0), {}),
        "sub-pixel, 3 refined modes, refined positions": (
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


def jax() -> list[str]:
    """The star with a refined probe in batches of 16: JAX on the CPU, beside NumPy and phaser."""
    if not (find_spec("jax") and STAR.is_file()):
        return ["Skipped: it needs JAX and the star."]
    import jax.numpy as jnp

    scan, settings = load_scan(STAR), {"alpha": 1, "refine_probe": True, "batch_size": 16}
    scans = {"NumPy": scan, "JAX": scan.with_probe(jnp.asarray(scan.probe))}
    trials = {name: partial(ours, x, max_iter=4, **settings) for name, x in scans.items()}
    for engine, step in PHASER_STEPS.items() if peers.installed("phaser") else ():
        peer = {"engine": engine, "batch": 16, "blind": True, "step": step}
        trials[f"phaser, {engine}"] = partial(theirs, "phaser", whole_pixel_star(), **peer)
    times = interleaved(trials, 3)
    rows = [
        f"{n} | {1e3 * np.median(t):.2f} | {ratio(t, times['JAX']):.2f}" for n, t in times.items()
    ]
    return table("Library | ms per frame | Over ours on JAX", rows)
