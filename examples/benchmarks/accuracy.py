"""The manual's tables of accuracy: whole instruments, one fault at a time, and the losses.

python examples/benchmarks/accuracy.py [instruments] [untuned] [faults] [losses] [--plot FILE]
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import untuned
from matplotlib.figure import Figure

from magpie_est import Scan, reconstruct
from magpie_est.datasets import instruments, make_instrument_scan, spiral_positions
from magpie_est.scan.maps import rotation

SIZE, APERTURE, RADIUS = 40, 0.2, 8.0
# No instrument transfers all scales. These hardly see what is broader, in pixels.
OUTLINES = {"near_field": 10.0, "atoms": 6.0, "frozen": 6.0}


class Bench:
    """140 frames of 40 x 40 under a lens, stored with a probe whose defocus is an eighth short."""

    def __init__(self, draw, **changes):
        beam, positions = instruments.lens(SIZE, APERTURE, RADIUS), spiral_positions(140, 4)
        plain = instruments.Instrument(beam, positions, instruments.section, 5e5, stage_error=0.05)
        self.rng = np.random.default_rng(draw)
        scan, self.truth = replace(plain, **changes).record(self.rng)
        self.frames, self.positions, self.probe = scan.frames.copy(), scan.positions, lens(7)


def lens(radius):
    wide = instruments.coarse(instruments.lens(SIZE, APERTURE, radius))
    return wide[SIZE // 2 : -SIZE // 2, SIZE // 2 : -SIZE // 2].astype(np.complex64)


def put(bench, where, values):
    bench.frames[where] = values


def thinned(bench, shares):
    bench.frames = bench.rng.binomial(bench.frames, np.reshape(shares, (-1, 1, 1)))


def stored(name, change):
    return lambda bench: setattr(bench, name, change(getattr(bench, name)))


FLIGHT = np.outer([-1, -0.5, 0, 0.5, 1], [0, 2])
# What really happened, and what then happened to the file.
FAULTS = {
    "None": ({}, None),
    "A camera with read noise, in its own unit": ({"gain": 0.37, "read_noise": 3}, None),
    "Counts stored in 8 bits": ({}, stored("frames", lambda x: np.rint(x * 254 / x.max()))),
    "Three hot pixels": (
        {},
        lambda b: put(b, np.s_[:, [4, 23, 35], [30, 17, 9]], b.rng.poisson(3e4, (140, 3))),
    ),
    "A gap stored as 0": ({}, lambda b: put(b, np.s_[:, 24:26], 0)),
    "Saturated pixels": (
        {},
        stored("frames", lambda x: np.minimum(x, np.percentile(x, 99).round())),
    ),
    "A background of 30 counts": (
        {},
        lambda b: put(b, ..., b.frames + b.rng.poisson(30, b.frames.shape)),
    ),
    "Flux that varies by 20 %": ({}, lambda b: thinned(b, b.rng.uniform(0.5, 1, 140))),
    "Ten frames at 1 % of the flux": (
        {},
        lambda b: thinned(b, np.where(np.arange(140) // 10 == 4, 0.01, 1)),
    ),
    "Three frames of noise": (
        {},
        lambda b: put(b, [9, 70, 120], b.rng.poisson(2000, (3, SIZE, SIZE))),
    ),
    "No stored probe": ({}, stored("probe", lambda x: None)),
    "A stored probe that is off centre": (
        {},
        stored("probe", lambda x: np.roll(x, (7, -6), (0, 1))),
    ),
    "The wrong sign of defocus": ({}, stored("probe", lambda x: lens(-8))),
    "A fly scan that moves 4 pixels in a frame": ({"shake": FLIGHT}, None),
    "Swapped axes": ({}, stored("positions", lambda x: x[:, ::-1])),
    "A scan turned by 40 degrees": ({}, stored("positions", lambda x: x @ rotation(0.7))),
    "A step 20 % off": ({}, stored("positions", lambda x: 1.2 * x)),
    "A step 6 % off": ({}, stored("positions", lambda x: 0.94 * x)),
    "Position errors of 1 pixel rms": ({"stage_error": 1.0}, None),
    "Position errors of 3 pixels rms": ({"stage_error": 3.0}, None),
}


def cell(scan, truth, outline=0.0, **options):
    """The true error, the stated one and the verdict."""
    model = reconstruct(scan, n_jobs=1, **options)
    return truth.error(model, outline=outline), model.report_.error, model.report_.verdict


def whole_instrument(kind, draw):
    return cell(*make_instrument_scan(kind, random_state=draw), OUTLINES.get(kind, 0.0))


def untuned_instrument(kind, draw):
    rng = np.random.default_rng(draw)
    return cell(*untuned.KINDS[kind](rng).record(rng), untuned.OUTLINES.get(kind, 0.0))


def faulty_scan(name, draw):
    changes, spoil = FAULTS[name]
    bench = Bench(draw, **changes)
    if spoil:
        spoil(bench)
    return cell(Scan(bench.frames, bench.positions, probe=bench.probe, dc="center"), bench.truth)


LOSSES = {
    "Amplitudes": {"noise_model": "amplitude", "object_constraint": None},
    "Poisson": {"noise_model": "poisson", "object_constraint": None},
    "Poisson, pure phase": {"noise_model": "poisson", "object_constraint": "phase"},
}


def low_counts(name, draw):
    scan, truth = make_instrument_scan("frozen", random_state=draw)
    told = scan.with_positions(truth.positions).with_probe(truth.probe)
    return cell(told, truth, OUTLINES["frozen"], skip="geometry", **LOSSES[name])


TABLES = {
    "instruments": (instruments.KINDS, whole_instrument),
    "untuned": (untuned.KINDS, untuned_instrument),
    "faults": (FAULTS, faulty_scan),
    "losses": (LOSSES, low_counts),
}
MARKS = {"trustworthy": "", "doubtful": " d", "failed": " f"}


def plot(pairs, path):
    ax = Figure(figsize=(5, 4.6), layout="constrained").subplots()
    ends = np.array([0.004, 1.5])
    ax.fill_between(ends, ends / 2, 2 * ends, color="0.92", label="Within a factor of two")
    for table, points in pairs.items():
        ax.loglog(*np.transpose(points), "o", markersize=4, label=table.capitalize())
    ax.set(xlabel="True error", ylabel="Stated error", xlim=ends, ylim=ends, aspect=1)
    ax.legend()
    ax.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("tables", nargs="*", default=list(TABLES))
    parser.add_argument("--draws", default="40:43")
    parser.add_argument("--plot", help="a file for the stated errors against the true ones")
    options, pairs = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for table in options.tables:
        names, run = TABLES[table]
        print(f"\n| {table.capitalize()} | True errors | Stated |\n|---|---|---|")
        for name in names:
            cells = [run(name, draw) for draw in range(*map(int, options.draws.split(":")))]
            true = ", ".join(f"{error:.3f}" for error, _, _ in cells)
            stated = ", ".join(f"{error:.2f}{MARKS[verdict]}" for _, error, verdict in cells)
            print(f"| {name} | {true} | {stated} |", flush=True)
            pairs.setdefault(table, []).extend(x[:2] for x in cells)
        near = np.abs(np.log2(np.divide(*np.transpose(pairs[table])))) < 1
        print(f"\n{near.sum()} of {len(near)} stated errors are within a factor of two.")
    if options.plot:
        plot({table: x for table, x in pairs.items() if table != "losses"}, options.plot)
