"""The sequel's comparison: an unknown probe, from a start whose defocus is a seventh short.

An argument names a picture of the magnitudes and phases to write.
"""

import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from problems import table
from sklearn.base import clone

from magpie_est import MAGPIE, RPIE, BlindMAGPIE, Scan, datasets, metrics

SIZE, FRAME = 512, 128
DEFOCUS = 500e-6
INNER = np.s_[128:384, 128:384]  # where the error is taken
EPOCHS = 10, 30, 100
ALPHAS = 0.01, 0.1
METHODS = {
    "`RPIE(refine_probe=True)`": RPIE(refine_probe=True),
    "`BlindMAGPIE(levels=0)`": BlindMAGPIE(levels=0),
    "`BlindMAGPIE()`": BlindMAGPIE(),
    "`MAGPIE(refine_probe=True)`": MAGPIE(refine_probe=True),
}


class Run(NamedTuple):
    seconds: np.ndarray  # of the processor, by the end of each epoch
    images: list[np.ndarray]


def problem() -> tuple[Scan, np.ndarray]:
    """A jittered raster at 75 % overlap, whose probe is the start and not the truth."""
    truth, window = datasets.photo_object((SIZE, SIZE)), (FRAME, FRAME)
    count = (SIZE - FRAME) // (FRAME // 4) + 1
    positions = datasets.raster_positions((count, count), window, 0.75)
    jitter = np.random.default_rng(0).integers(-4, 5, positions.shape)
    positions = np.clip(positions + jitter, 0, SIZE - FRAME)
    probe, start = (datasets.zone_plate(window, defocus=x * DEFOCUS) for x in (1, 6 / 7))
    scan = datasets.simulate(truth, probe, positions, noise=0.05, random_state=0)
    power = scan.frames.sum() / len(scan) / start.size
    return scan.with_probe(start * float(np.sqrt(power) / np.linalg.norm(start))), truth


def run(model: Any, scan: Scan) -> Run:
    clone(model).set_params(max_iter=1, tol=0).fit(scan)  # loads the compiled code
    seconds, images = [], []

    def note(fitted: Any) -> None:
        seconds.append(time.process_time() - start)
        images.append(fitted.reconstruction_[INNER].copy())

    start = time.process_time()
    clone(model).set_params(max_iter=EPOCHS[-1], tol=0, random_state=0, callback=note).fit(scan)
    return Run(np.array(seconds), images)


def comparison() -> tuple[list[str], list[np.ndarray]]:
    scan, truth = problem()
    runs = {
        f"{name} | {alpha}": run(clone(model).set_params(alpha=alpha), scan)
        for alpha in ALPHAS
        for name, model in METHODS.items()
    }
    ours = MAGPIE(refine_probe=True, alpha="auto", momentum=0.8)
    runs['`MAGPIE(refine_probe=True, momentum=0.8)` | "auto"'] = run(ours, scan)
    unit = next(iter(runs.values())).seconds[-1]
    budget = min(seconds[-1] for seconds, _ in runs.values())
    rows, middle = [], np.pad(np.ones((224, 224), bool), 16)
    for name, (seconds, images) in runs.items():
        counts = [*EPOCHS, max(int(np.sum(seconds <= budget)), 1)]
        errors = {n: metrics.image_error(images[n - 1], truth[INNER], middle) for n in set(counts)}
        cells = [f"{errors[n]:.3f}" for n in counts]
        rows.append(" | ".join([name, *cells, f"{seconds[-1] / unit:.1f}"]))
    header = "Method | alpha | 10 epochs | 30 | 100 | In equal time | Time of an epoch"
    return table(header, rows), [truth[INNER], *(images[-1] for _, images in runs.values())]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines, last_images = comparison()
    print(*lines, sep="\n")
    if sys.argv[1:]:
        import matplotlib.pyplot as plt

        aligned = np.hstack([metrics.align(image, last_images[0]) for image in last_images])
        both = np.vstack([abs(aligned), np.angle(aligned) / (np.pi / 2)])
        plt.imsave(sys.argv[1], both, cmap="gray", vmin=0, vmax=1)
