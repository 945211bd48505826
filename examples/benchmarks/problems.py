"""The problems that the benchmarks share, and how they time things."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from magpie_est import Scan, datasets, load_scan

DATA = Path(os.environ.get("MAGPIE_DATA", "../shared/data"))
STAR = DATA / "siemens_star" / "siemens-star-small.npz"


def measured_scans() -> dict[str, list[str]]:
    """The file and the flags of each that is present."""
    scans = {
        "The star": (STAR, ""),
        "P25": (
            DATA / "p25_near_field" / "PETRAIII_P25_Near_Field_Ptycho.cxi",
            "--near-field --focus-distance 3.65e-3",
        ),
        "The electron scan": (
            DATA / "electron_virus" / "block.npz",
            "--scan-step 31.25e-10 --voltage 300e3 --pixel-size 4.65e-10",
        ),
    }
    return {
        name: [str(path.resolve()), *flags.split()]
        for name, (path, flags) in scans.items()
        if path.is_file()
    }


def paper_problem() -> tuple[Scan, np.ndarray, str]:
    """Section 5.1, its object, and whose inputs they are."""
    scan, truth = datasets.make_scan(random_state=0)
    if not (DATA / "paper_inputs").is_dir():
        return scan, truth, "built-in"
    inputs = datasets.load_paper_inputs(DATA / "paper_inputs")
    scan = datasets.simulate(
        inputs["photo"], inputs["probe"], scan.positions, noise=0.05, random_state=0
    )
    return scan, inputs["photo"], "the authors'"


def raster(side: int, frame_size: int = 128) -> Scan:
    """side x side frames at 50 % overlap."""
    size = frame_size + (side - 1) * (frame_size // 2)
    return datasets.make_scan(object_size=size, frame_size=frame_size, noise=0)[0]


def whole_pixel_star() -> Scan:
    scan = load_scan(STAR)
    power = scan.frames.sum() / len(scan) / scan.probe.size  # peers get a well-scaled start too
    probe = scan.probe * float(np.sqrt(power) / np.linalg.norm(scan.probe))
    return scan.with_positions(np.round(scan.positions - scan.positions.min(axis=0))).with_probe(
        probe
    )


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def interleaved(trials: dict[str, Callable[[], float]], rounds: int) -> dict[str, np.ndarray]:
    """Each trial's results over `rounds` turns, after one to warm up."""
    results = [{name: trial() for name, trial in trials.items()} for _ in range(rounds + 1)][1:]
    return {name: np.array([result[name] for result in results]) for name in trials}


def ratio(slow: np.ndarray, fast: np.ndarray) -> float:
    """The median over rounds, each of which compares neighbours in time."""
    return float(np.median(slow / fast))


def table(header: str, rows: list[str]) -> list[str]:
    return [
        "",
        f"| {header} |",
        "|---" * (header.count("|") + 1) + "|",
        *(f"| {row} |" for row in rows),
        "",
    ]
