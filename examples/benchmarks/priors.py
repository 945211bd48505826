"""What a prior gains at a low dose, with a weight chosen on held-out frames, and what it costs.

An argument names a picture of the phases to write.
"""

import sys
import time
from pathlib import Path

import numpy as np
from problems import interleaved, paper_problem, ratio, table
from scipy.ndimage import gaussian_filter
from sklearn.model_selection import GridSearchCV, KFold

from magpie_est import MAGPIE, Scan, datasets, metrics
from magpie_est.priors import Smoothness, TotalVariation

PHOTONS = 1500  # in the mean frame
SIZE, FRAME, OVERLAP = 128, 32, 0.875
WEIGHTS = {
    TotalVariation: [0.001, 0.003, 0.01, 0.03],
    Smoothness: [0.01, 0.03, 0.1, 0.3],
}


def smooth_object() -> np.ndarray:
    """A phase object of 0.5 radians rms, whose features are a dozen pixels wide."""
    phase = gaussian_filter(np.random.default_rng(0).normal(size=(SIZE, SIZE)), 4)
    return np.exp(0.5j * phase / phase.std()).astype(np.complex64)


def low_dose_scan(truth: np.ndarray) -> Scan:
    bright, _ = datasets.make_scan(
        object_size=SIZE, frame_size=FRAME, overlap_ratio=OVERLAP, noise=0
    )
    photons = datasets.simulate(truth, bright.probe, bright.positions).frames.sum() / len(bright)
    probe = bright.probe * float(np.sqrt(PHOTONS / photons))
    return datasets.simulate(truth, probe, bright.positions, noise=1, random_state=0)


def gains(picture: Path | None) -> list[str]:
    objects = {
        "Circuit": datasets.circuit_object((SIZE, SIZE)),
        "Photograph": datasets.photo_object((SIZE, SIZE)),
        "Smooth": smooth_object(),
    }
    settings = {
        "alpha": "auto",
        "noise_model": "poisson",
        "max_iter": 30,
        "tol": 0,
        "random_state": 0,
    }
    folds = KFold(3, shuffle=True, random_state=0)
    rows, images = [], []
    for name, truth in objects.items():
        scan = low_dose_scan(truth)
        plain = MAGPIE(**settings).fit(scan)
        lit = metrics.lit_area(plain)
        cells = [name, f"{metrics.image_error(plain.reconstruction_, truth, lit):.2f}"]
        images.append([truth, plain.reconstruction_])
        for prior, weights in WEIGHTS.items():
            model = MAGPIE(prior=prior(), **settings)
            best = (
                GridSearchCV(model, {"prior__weight": weights}, cv=folds).fit(scan).best_estimator_
            )
            error = metrics.image_error(best.reconstruction_, truth, lit)
            cells.append(f"{error:.2f} at {best.prior.weight}")
            images[-1].append(best.reconstruction_)
        rows.append(" | ".join(cells))
    if picture is not None:
        import matplotlib.pyplot as plt

        phases = [[np.angle(image * image.mean().conj()) for image in row] for row in images]
        plt.imsave(picture, np.block(phases), cmap="gray", vmin=-1, vmax=1)
    return table("Object | No prior | `TotalVariation` | `Smoothness`", rows)


def costs() -> list[str]:
    scan, _, inputs = paper_problem()

    def processor_time(prior: object) -> float:
        start = time.process_time()
        MAGPIE(prior=prior, max_iter=50, tol=0, coarse_correction="paper").fit(scan)
        return time.process_time() - start

    priors = {"None": None, "TotalVariation": TotalVariation(), "Smoothness": Smoothness()}
    trials = {name: lambda prior=prior: processor_time(prior) for name, prior in priors.items()}
    times = interleaved(trials, rounds=5)
    rows = [f"`{name}` | {ratio(times[name], times['None']):.2f}" for name in list(priors)[1:]]
    return table(f"Prior | Time of an epoch over a plain one's, with {inputs} inputs", rows)


if __name__ == "__main__":
    print(*gains(Path(sys.argv[1]) if sys.argv[1:] else None), *costs(), sep="\n")
