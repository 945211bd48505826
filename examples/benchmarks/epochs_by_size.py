"""The epochs that one specimen takes at 400, 3,600 and 32,400 frames, from its true probe.

python examples/benchmarks/epochs_by_size.py [PICTURE]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from magpie_est import MAGPIE, RPIE, datasets, metrics, probes

SIDES, STEP, WINDOW, GOAL, MOST = (20, 60, 180), 4, 32, 0.1, 24
COMMON = {"alpha": 0.3, "momentum": 0.8, "init": "dpc", "tol": 0, "random_state": 0}
SOLVERS = {
    "rPIE": RPIE(**COMMON),
    "MAGPIE": MAGPIE(**COMMON),
    "MAGPIE, whole_object": MAGPIE(whole_object=True, **COMMON),
}


def specimen(size):
    """Texture at every scale, which absorbs strongly."""
    rng = np.random.default_rng(0)

    def texture():
        layers = (
            ndimage.gaussian_filter(rng.normal(size=(size, size)), s) for s in (1.5, 5, 15, 45)
        )
        return sum(layer / layer.std() for layer in layers) / 2

    return np.exp(0.6j * texture() - 0.4 * np.logaddexp(0, 2 * texture())).astype(np.complex64)


def errors(model, scan, truth):
    """After each epoch, until the goal is met."""
    found, inner = [], np.s_[WINDOW // 2 + 4 : -WINDOW // 2 - 4, WINDOW // 2 + 4 : -WINDOW // 2 - 4]

    def watch(model):
        image = metrics.align(model.reconstruction_[inner], truth[inner])
        found.append(np.sqrt(np.mean(abs(image - truth[inner]) ** 2)) / truth[inner].std())
        return found[-1] < GOAL

    model.set_params(callback=watch, max_iter=MOST).fit(scan)
    return found


if __name__ == "__main__":
    whole = specimen(STEP * SIDES[-1] + WINDOW)
    optics = {"pixel_size": 1, "wavelength": 1, "convergence": 0.22, "defocus": 36}
    probe = probes.electron_probe((WINDOW, WINDOW), **optics)
    probe *= np.sqrt(1e6) / WINDOW / np.linalg.norm(probe)
    figure = Figure(figsize=(9, 3), layout="constrained")
    print(f"| Frames | {' | '.join(SOLVERS)} |\n|--:|--:|--:|--:|")
    for side, axes in zip(SIDES, figure.subplots(1, 3, sharey=True), strict=True):
        truth = whole[: STEP * side + WINDOW, : STEP * side + WINDOW]
        positions = STEP * np.indices((side, side)).reshape(2, -1).T
        positions += np.random.default_rng(0).integers(0, 3, positions.shape)
        scan, cells = datasets.simulate(truth, probe, positions, noise=1, random_state=0), []
        for name, model in SOLVERS.items():
            curve = errors(model, scan, truth)
            cells.append(len(curve) if curve[-1] < GOAL else f"{curve[-1]:.2f} after {MOST}")
            axes.semilogy(range(1, len(curve) + 1), curve, ".-", label=name)
        axes.axhline(GOAL, color="grey", linewidth=0.5)
        axes.set(title=f"{side**2:,} frames", xlabel="Epoch", xlim=(0, MOST + 1))
        print(f"| {side**2:,} | {' | '.join(map(str, cells))} |", flush=True)
    figure.axes[0].set_ylabel("Error over the contrast")
    figure.axes[0].legend()
    figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "epochs_by_size.png", dpi=90)
