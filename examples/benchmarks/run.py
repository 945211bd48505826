"""Measure ours, and whichever of PtyLab, Pty-Chi, CDTools and phaser are installed, side by side.

python examples/benchmarks/run.py [SECTION ...] [-o output/benchmarks]
"""

import argparse
import os
import platform
from functools import partial
from pathlib import Path

# The libraries read these when they are first imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
os.environ.update(MPLBACKEND="Agg", TQDM_DISABLE="1")

import crystal
import earlier
import live
import measured
import per_frame
import scaling
import series
import streaming
import time_to_image

SECTIONS = [
    *(per_frame.frames, per_frame.options, per_frame.pytorch, per_frame.jax),
    *(earlier.earlier_frames, earlier.earlier_command, live.parts, live.following),
    *(live.long_scan, series.series, series.two_cores, measured.measured),
    *(time_to_image.paper, time_to_image.star, crystal.crystal),
    *(scaling.threads, scaling.ranks, scaling.size, scaling.startup, scaling.auto_alpha),
    *(streaming.large_mrc, streaming.streaming),
]


def main() -> None:
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(sections)} (default: all but two)"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("output/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}")
    options.output.mkdir(parents=True, exist_ok=True)
    report = [f"{platform.machine()}, {os.cpu_count()} cores", ""]
    for name in options.sections or list(sections)[:-2]:
        section = sections[name]
        run = partial(section, options.output) if name in ("paper", "star", "crystal") else section
        lines = [f"## {name}", "", section.__doc__, *run()]
        print("\n".join(lines), flush=True)
        report += lines
        (options.output / "table.md").write_text("\n".join(report), encoding="utf-8")


if __name__ == "__main__":
    main()
