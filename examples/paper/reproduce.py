"""Run the paper's section 5, and write its curves, its reconstructions and one table.

python examples/paper/reproduce.py [--quick | --epochs N] [--only levels] [-o output/paper]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from experiments import EXPERIMENTS, PAPER_INPUTS, Case, Run, run, simulate
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning

HEADER = [
    "| Experiment | Case | Solver | Epochs to tol | Error there | Final error | Final residual |",
    "|---|---|---|--:|--:|--:|--:|",
]


def plot_curves(results: dict[Case, dict[str, Run]]) -> Figure:
    """Solid up to the stopping point, which is circled, and dashed after it."""
    figure = Figure(figsize=(5.5 * len(results), 8), layout="constrained")
    axes = figure.subplots(2, len(results), squeeze=False)
    for (top, bottom), (case, runs) in zip(axes.T, results.items(), strict=True):
        for name, r in runs.items():
            for ax, values in ((top, r.residuals), (bottom, r.errors)):
                (line,) = ax.loglog(r.epochs[: r.stop + 1], values[: r.stop + 1], label=name)
                ax.loglog(r.epochs[r.stop :], values[r.stop :], "--", color=line.get_color())
                if r.converged:
                    ax.plot(
                        r.epochs[r.stop], values[r.stop], "o", mfc="none", color=line.get_color()
                    )
        top.set(title=str(case), ylabel="Residual")
        bottom.set(xlabel="Epoch", ylabel="Error")
        top.legend()
    return figure


def plot_images(case: Case, runs: dict[str, Run], truth: np.ndarray) -> Figure:
    figure = Figure(figsize=(14, 10), layout="constrained")
    limit = np.abs(truth).max()
    for axes, name in zip(figure.subplots(3, 4), ("L-BFGS", "rPIE", "MAGPIE_7"), strict=True):
        image = runs[name].image * np.exp(1j * np.angle(np.vdot(runs[name].image, truth)))
        panels = {
            "magnitude": (np.abs(image), "gray", 0, limit),
            "magnitude error": (np.abs(np.abs(image) - np.abs(truth)), "magma", 0, limit / 3),
            "phase": (np.angle(image), "gray", *np.percentile(np.angle(truth), [0.1, 99.9])),
            "phase error": (np.abs(np.angle(image * truth.conj())), "magma", 0, 0.5),
        }
        for ax, (title, (values, cmap, low, high)) in zip(axes, panels.items(), strict=True):
            figure.colorbar(ax.imshow(values, cmap=cmap, vmin=low, vmax=high), shrink=0.8)
            ax.set(title=f"{name}: {title}", xticks=[], yticks=[])
    figure.suptitle(f"{case}, at the stopping point")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=3000, help="the budget of every run")
    parser.add_argument(
        "--quick", dest="epochs", action="store_const", const=100, help="a budget of 100 epochs"
    )
    parser.add_argument("--only", choices=EXPERIMENTS, help="run one experiment")
    parser.add_argument("-o", "--output", type=Path, default=Path("output/paper"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", ConvergenceWarning)
    budget = options.epochs

    source = (
        "the authors'" if PAPER_INPUTS.is_dir() else "built-in (MAGPIE_DATA has no paper_inputs)"
    )
    lines = [f"Inputs: {source}. Budget: {budget} epochs.", "", *HEADER]
    print("\n".join(lines), flush=True)
    for experiment in [options.only] if options.only else EXPERIMENTS:
        results = {}
        for index, case in enumerate(EXPERIMENTS[experiment], start=1):
            scan, truth = simulate(case)
            runs = results[case] = {}
            for name, model in case.solvers().items():
                r = runs[name] = run(model, case, scan, truth, budget)
                stop = r.epochs[r.stop] if r.converged else f"over {budget}"
                figures = f"{r.errors[r.stop]:.1f} | {r.errors[-1]:.1f} | {r.residuals[-1]:.3g}"
                lines.append(f"| {experiment} | {case} | {name} | {stop} | {figures} |")
                print(lines[-1], flush=True)
            plot_images(case, runs, truth).savefig(options.output / f"{experiment}_{index}.png")
        plot_curves(results).savefig(options.output / f"{experiment}_curves.png")
    (options.output / "table.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
