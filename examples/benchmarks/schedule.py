"""The automatic step against a long fit at alpha 1, on scans where a bold step can do harm.

python examples/benchmarks/schedule.py
"""

import warnings
from dataclasses import replace

import numpy as np

from magpie_est import MAGPIE, reconstruct
from magpie_est.datasets import instruments, spiral_positions

SIZE, LONG = 48, 200
RADII = np.hypot(*(np.indices((4 * SIZE,) * 2) / instruments.FINE - SIZE))
PLAIN = instruments.Instrument(
    instruments.lens(SIZE, 0.2, 9),
    spiral_positions(200, 4),
    instruments.section,
    1e6,
    stage_error=0,
)


def dense_stain(rng, side):
    sample = instruments.section(rng, side)
    return sample * abs(sample) ** 3


CASES = {
    "Bright and dense, with a soft-edged beam": replace(
        PLAIN, beam=np.exp(-((RADII / 7) ** 2)), positions=spiral_positions(400, 2), photons=1e9
    ),
    "Strongly absorbing, under a curved beam": replace(PLAIN, sample=dense_stain),
    "Only 20 frames": replace(PLAIN, positions=spiral_positions(20, 6)),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Scan | Errors | At alpha 1 | Epochs |\n|---|---|---|---|")
    for name, instrument in CASES.items():
        rows = []
        for draw in range(3):
            scan, truth = instrument.record(np.random.default_rng(draw))
            scan = scan.with_positions(truth.positions).with_probe(truth.probe)
            own = reconstruct(scan, skip="geometry", n_jobs=1)
            long = MAGPIE(alpha=1, refine_probe=True, momentum=0.8, max_iter=LONG, tol=0)
            long.set_params(random_state=0).fit(scan)
            rows.append((f"{truth.error(own):.3f}", f"{truth.error(long):.3f}", str(own.n_iter_)))
        print(f"| {name} | {' | '.join(map(', '.join, zip(*rows, strict=True)))} |", flush=True)
