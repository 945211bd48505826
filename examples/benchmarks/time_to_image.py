"""The time to a good image, set-up included."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import peers
import scipy.fft
from matplotlib.figure import Figure
from problems import STAR, interleaved, paper_problem, ratio, table, whole_pixel_star

from magpie_est import Scan
from magpie_est.metrics import magnitude_error

Entry = tuple[str, dict]
PAPER_PEERS = [
    *(("PtyLab", {"engine": "rPIE", "alphaObject": a}) for a in (0.001, 0.003, 0.01)),
    *(("PtyLab", {"engine": "mPIE", "alphaObject": a}) for a in (0.001, 0.003, 0.01)),
    ("ptychi", {"engine": "rPIE", "batch": 1, "alpha": 0.003}),
    ("ptychi", {"engine": "LSQML", "batch": 16}),
    *(("cdtools", {"lr": rate, "batch_size": 8}) for rate in (0.002, 0.01)),
]
PAPER_OURS = [
    ("magpie", {"alpha": 0.003, "levels": 0}),
    ("magpie", {"alpha": 0.003}),
    ("magpie", {"alpha": 0.003, "momentum": 0.8}),
    ("magpie", {"alpha": 0.01, "momentum": 0.8}),
]
STAR_PEERS = [
    *(
        ("PtyLab", {"engine": "ePIE", "betaObject": b, "betaProbe": p})
        for b, p in ((0.25, 0.25), (0.5, 0.1), (1, 0.1))
    ),
    ("PtyLab", {"engine": "rPIE", "alphaObject": 1, "betaProbe": 0.1}),
    ("PtyLab", {"engine": "mPIE"}),
    ("ptychi", {"engine": "LSQML", "batch": 16}),
    ("cdtools", {"lr": 0.01, "batch_size": 8}),
]
STAR_OURS = [("magpie", {"alpha": a, "momentum": 0.8, "levels": n}) for a in (1, 3) for n in (7, 0)]


def label(entry: Entry) -> str:
    return f"{entry[0]}: " + ", ".join(f"{name} {value}" for name, value in entry[1].items())


def race(
    scan: Scan,
    entries: list[Entry],
    epochs: int,
    measure: Callable,
    goal: float | None,
    figure: Path,
    **shared: bool,
) -> list[str]:
    """Survey all entries, then time ours and the fastest peer to the goal, interleaved.

    Without a `goal`, it is within 2 % of the lowest value that any peer reaches.
    """
    entries = [entry for entry in entries if peers.installed(entry[0])]
    curves = {}
    for entry in entries:
        run = partial(peers.trace, entry[0], scan, **entry[1], **shared)
        run(1)  # imports and compilation
        curves[label(entry)] = (run, *run(epochs, measure))
    others = [name for name in curves if not name.startswith("magpie")]
    goal = goal or 1.02 * min(np.nanmin(curves[name][2]) for name in others or list(curves)[:1])
    needed = {
        name: int(np.argmax(v <= goal)) + 1
        for name, (_, _, v) in curves.items()
        if (v <= goal).any()
    }
    rivals = sorted(set(others) & set(needed), key=lambda name: curves[name][1][needed[name] - 1])[
        :1
    ]
    finalists = [name for name in needed if name in rivals or name not in others]
    times = interleaved({n: lambda n=n: curves[n][0](needed[n])[0][-1] for n in finalists}, 3)

    ax = Figure(figsize=(11, 5.5), layout="constrained").subplots()
    rows = []
    for name, (_, clock, values) in curves.items():
        ax.loglog(clock, values, "--" if name in others else "-", label=name)
        time = (
            f"{np.median(times.get(name, clock[needed[name] - 1])):.3f}" if name in needed else ""
        )
        gain = f"{ratio(times[rivals[0]], times[name]):.1f}" if rivals and name in times else ""
        rows.append(
            f"{name} | {np.nanmin(values):.4g} | {needed.get(name, 'never')} | {time} | {gain}"
        )
    ax.axhline(goal, color="gray", linewidth=0.5)
    ax.set(
        xlabel="Seconds, one thread",
        ylabel=measure.__name__.capitalize(),
        ylim=(0.6 * goal, 5 * goal),
    )
    ax.figure.legend(loc="outside right upper", fontsize=8)
    ax.figure.savefig(figure, dpi=90)
    return table(
        f"Solver | Lowest in {epochs} epochs | Epochs to {goal:.4g} | Seconds | Speed-up", rows
    )


def paper(output: Path) -> list[str]:
    """Section 5.1, to within 2 % of the lowest error that any peer reaches in 300 epochs."""
    scan, truth, source = paper_problem()

    def error(image: np.ndarray, _: np.ndarray) -> float:
        return magnitude_error(image, truth)

    return [
        f"Inputs: {source}.",
        *race(scan, PAPER_PEERS + PAPER_OURS, 300, error, None, output / "paper.png"),
    ]


def star(output: Path) -> list[str]:
    """The Siemens star on whole pixels, with a refined probe, to a misfit of 0.0140."""
    if not STAR.is_file():
        return [f"Skipped: {STAR} is missing."]
    scan = whole_pixel_star()
    amplitudes, (rows, columns) = np.sqrt(scan.frames), scan.positions.astype(int).T

    def misfit(image: np.ndarray, probe: np.ndarray) -> float:
        windows = np.lib.stride_tricks.sliding_window_view(image, scan.frame_shape)[rows, columns]
        return (
            np.sum((np.abs(scipy.fft.fft2(probe * windows)) - amplitudes) ** 2) / scan.frames.sum()
        )

    return race(scan, STAR_PEERS + STAR_OURS, 20, misfit, 0.0140, output / "star.png", blind=True)
