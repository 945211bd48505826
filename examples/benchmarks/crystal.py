"""A thick crystal that another program has simulated: the image, and the time to it."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import peers
from matplotlib.figure import Figure
from problems import interleaved, ratio, table
from scipy import ndimage
from time_to_image import label

from magpie_est import MAGPIE, Scan, load_scan, probes

FILE = Path(os.environ.get("MAGPIE_CRYSTAL", "crystal.npz"))  # from ../simulate_crystal.py
THICKNESS, N_SLICES, EPOCHS = 26 * 3.905e-10, 8, 12
INSIDE = np.s_[52:92, 52:92]  # where the beam's centre went
PEERS = [
    *(("phaser", {"engine": "adam", "batch": b, "step": s}) for b, s in ((16, 0.06), (4, 0.04))),
    ("phaser", {"engine": "epie", "batch": 1, "step": 1.0}),
    ("ptychi", {"engine": "LSQML", "batch": 16}),
    ("PtyLab", {"engine": "e3PIE", "betaProbe": 0, "betaObject": 1}),
]


def load(n_slices: int) -> Scan:
    """The probe is the simulation's, at the middle of the first slice."""
    scan = load_scan(FILE, position_unit="px")
    optics = {"pixel_size": scan.geometry.pixel_size, "wavelength": scan.geometry.wavelength}
    defocus = 80e-10 + THICKNESS / n_slices / 2
    probe = probes.electron_probe(scan.frame_shape, convergence=0.022, defocus=defocus, **optics)
    power = scan.frames.sum() / len(scan) / probe.size
    probe *= float(np.sqrt(power) / np.linalg.norm(probe))
    frames = np.fft.ifftshift(scan.frames, axes=(1, 2))
    return Scan(frames, scan.positions, probe=probe, geometry=scan.geometry)


def projected(slices: np.ndarray) -> np.ndarray:
    """The sum of the slices' phases, blurred by a pixel, about its mean."""
    level = np.exp(-1j * np.angle(slices[(..., *INSIDE)].sum(axis=(1, 2), keepdims=True)))
    phase = ndimage.gaussian_filter(np.angle(slices * level).sum(axis=0), 1)[INSIDE]
    return phase - phase.mean()


def true_phase() -> np.ndarray:
    phase = ndimage.gaussian_filter(np.load(FILE)["projected_phase"], 1, mode="wrap")[INSIDE]
    return phase - phase.mean()


def ours(
    scan: Scan, n_slices: int, epochs: int, **settings: object
) -> list[tuple[float, np.ndarray]]:
    start, steps = time.perf_counter(), []
    MAGPIE(
        n_slices=n_slices,
        slice_spacing=THICKNESS / n_slices,
        max_iter=epochs,
        tol=0,
        random_state=0,
        callback=lambda model: steps.append((time.perf_counter() - start, model.slices_)),
        **{"alpha": 0.1, "momentum": 0.8} | settings,
    ).fit(scan)
    return steps


def theirs(
    program: str, scan: Scan, epochs: int, **settings: object
) -> list[tuple[float, np.ndarray]]:
    """Their set-up and compilation are free: the first epoch is charged as a typical one."""
    stacks = []
    gaps = [THICKNESS / N_SLICES] * (N_SLICES - 1)
    keep = lambda slices, _: stacks.append(slices.copy()) or 0  # noqa: E731
    clock, _ = peers.trace(program, scan, epochs, keep, gaps=gaps, **settings)
    return list(zip(clock - clock[0] + np.median(np.diff(clock)), stacks, strict=True))


def draw(images: dict[str, np.ndarray], path: Path) -> None:
    figure, truth = Figure(figsize=(9, 3.1), layout="constrained"), true_phase()
    for ax, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        shown = ax.imshow(
            image, cmap="magma", vmin=truth.min(), vmax=truth.max(), interpolation="bicubic"
        )
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(shown, ax=figure.axes, label="Projected phase (rad)", shrink=0.85)
    figure.savefig(path, dpi=80)


def crystal(output: Path) -> list[str]:
    """The error of the projected phase, and the time to within 10 % of a peer's lowest."""
    if not FILE.is_file():
        return [f"Skipped: {FILE} is missing."]
    scan, truth = load(N_SLICES), true_phase()
    runs = {
        "MAGPIE": partial(ours, scan, N_SLICES),
        "Our rPIE": partial(ours, scan, N_SLICES, levels=0),
        "MAGPIE, one slice": partial(ours, load(1), 1),
    }
    rivals = {
        label(entry): partial(theirs, entry[0], scan, **entry[1])
        for entry in PEERS
        if peers.installed(entry[0])
    }
    runs, errors, last = runs | rivals, {}, {}
    for name, run in runs.items():
        images = [projected(slices) for _, slices in run(EPOCHS)]
        errors[name] = np.array([np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in images])
        last[name] = images[-1]
    draw(
        {
            "Truth": truth,
            "One slice": last["MAGPIE, one slice"],
            f"{N_SLICES} slices": last["MAGPIE"],
        },
        output / "crystal.png",
    )
    goal = 1.1 * min(np.nanmin(errors[name]) for name in rivals or ["Our rPIE"])
    needed = {
        name: int(np.argmax(x <= goal)) + 1 for name, x in errors.items() if (x <= goal).any()
    }
    times = interleaved(
        {n: lambda n=n: runs[n](max(needed[n], 2))[needed[n] - 1][0] for n in needed}, 3
    )
    best = min(set(rivals) & set(times) or ["Our rPIE"], key=lambda name: np.median(times[name]))
    rows = [
        f"{name} | {len(x)} | {np.nanmin(x):.3f} | "
        + (
            f"{needed[name]} | {np.median(times[name]):.2f} | {ratio(times[best], times[name]):.1f}"
            if name in times
            else "never | |"
        )
        for name, x in errors.items()
    ]
    return table(
        f"Solver | Epochs | Lowest error | Epochs to {goal:.3f} | Seconds | Speed-up", rows
    )
