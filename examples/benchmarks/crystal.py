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

from magpie_est import MAGPIE, Scan, load_scan, probes

FILE = Path(os.environ.get("MAGPIE_CRYSTAL", "crystal.npz"))  # from ../simulate_crystal.py
THICKNESS, N_SLICES, EPOCHS = 26 * 3.905e-10, 8, 16
INSIDE = np.s_[52:92, 52:92]  # where the beam's centre went


def load(n_slices: int) -> Scan:
    """The probe is the simulation's, at the middle of the first slice."""
    scan = load_scan(FILE, position_unit="px")
    optics = {"pixel_size": scan.geometry.pixel_size, "wavelength": scan.geometry.wavelength}
    defocus = 80e-10 + THICKNESS / n_slices / 2
    probe = probes.electron_probe(scan.frame_shape, convergence=0.022, defocus=defocus, **optics)
    power = scan.frames.sum() / len(scan) / probe.size
    return scan.with_probe(probe * float(np.sqrt(power) / np.linalg.norm(probe)))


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
    scan: Scan, n_slices: int, epochs: int, **settings: object
) -> list[tuple[float, np.ndarray]]:
    stacks = []
    gaps = [THICKNESS / n_slices] * (n_slices - 1)
    keep = lambda slices, _: stacks.append(slices.copy()) or 0  # noqa: E731
    clock, _ = peers.trace("PtyLab", scan, epochs, keep, gaps=gaps, **settings)
    return list(zip(clock, stacks, strict=True))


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
    """The error of the projected phase, and the time to the lowest that a peer reaches."""
    if not FILE.is_file():
        return [f"Skipped: {FILE} is missing."]
    scan, truth = load(N_SLICES), true_phase()
    runs = {
        "MAGPIE": partial(ours, scan, N_SLICES),
        "Our rPIE": partial(ours, scan, N_SLICES, levels=0),
        "MAGPIE, one slice": partial(ours, load(1), 1),
    }
    if peers.installed("PtyLab"):
        runs["PtyLab e3PIE"] = partial(
            theirs, scan, N_SLICES, engine="e3PIE", betaProbe=0, betaObject=0.25
        )
    rivals, errors, last = [name for name in runs if "PtyLab" in name], {}, {}
    for name, run in runs.items():
        images = [projected(slices) for _, slices in run(EPOCHS // 2 if name in rivals else EPOCHS)]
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
    best = min(rivals or ["Our rPIE"], key=lambda name: np.nanmin(errors[name]))
    goal = np.nanmin(errors[best])
    needed = {
        name: int(np.argmax(x <= goal)) + 1 for name, x in errors.items() if (x <= goal).any()
    }
    times = interleaved({n: lambda n=n: runs[n](needed[n])[-1][0] for n in needed}, 1)
    rows = [
        f"{name} | {len(x)} | {x[-1]:.3f} | "
        + (
            f"{needed[name]} | {np.median(times[name]):.2f} | {ratio(times[best], times[name]):.1f}"
            if name in times
            else "never | |"
        )
        for name, x in errors.items()
    ]
    return table(f"Solver | Epochs | Last error | Epochs to {goal:.3f} | Seconds | Speed-up", rows)
