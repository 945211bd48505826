"""The four experiments of the paper's section 5, as data, and how one run is recorded."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magpie_est import MAGPIE, RPIE, LBFGSRetriever, Scan, datasets, metrics

PAPER_INPUTS = Path(os.environ.get("MAGPIE_DATA", "../shared/data")) / "paper_inputs"


@dataclass(frozen=True)
class Case:
    alpha: float
    tol: float = 1e-4
    kind: str = "photo"
    overlap: float = 0.5
    noise: float = 0.05
    levels: tuple[int, ...] = (7,)

    def __str__(self) -> str:
        return f"{self.kind}, overlap {self.overlap}, noise {self.noise}, alpha {self.alpha}"

    def solvers(self) -> dict[str, Any]:
        magpies = {
            f"MAGPIE_{n}": MAGPIE(levels=n, alpha=self.alpha, coarse_correction="paper")
            for n in self.levels
        }
        return {"L-BFGS": LBFGSRetriever(), "rPIE": RPIE(alpha=self.alpha), **magpies}


EXPERIMENTS = {
    "levels": [Case(0.01, levels=(1, 2, 3, 4, 5, 6, 7))],
    "noise": [Case(0.025, noise=eta) for eta in (0.05, 0.1, 0.2, 0.4)],
    "overlap": [Case(0.008, 1e-5, overlap=0.25), Case(0.04, overlap=0.75)],
    "circuit": [Case(0.03, 3e-5, "circuit"), Case(0.06, 6e-5, "circuit", overlap=0.75)],
}


def simulate(case: Case) -> tuple[Scan, np.ndarray]:
    """From the authors' inputs where they are at hand, and else from the built-in ones."""
    scan, truth = datasets.make_scan(
        case.kind, overlap_ratio=case.overlap, noise=case.noise, random_state=0
    )
    if not PAPER_INPUTS.is_dir():
        return scan, truth
    inputs = datasets.load_paper_inputs(PAPER_INPUTS)
    truth, probe = inputs[case.kind], inputs["probe"]
    return datasets.simulate(truth, probe, scan.positions, noise=case.noise, random_state=0), truth


@dataclass
class Run:
    """Curves over the whole budget, and the state at the first epoch that meets `tol`."""

    epochs: list[int] = field(default_factory=list)
    residuals: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    stop: int = 0  # an index into the curves
    converged: bool = False
    image: Any = None


def run(model: Any, case: Case, scan: Scan, truth: np.ndarray, budget: int) -> Run:
    result = Run()
    sampled = set(np.geomspace(1, budget, 80).round().astype(int).tolist())

    def record(model: Any) -> None:
        if model.n_iter_ in sampled or model.converged_:
            result.epochs.append(model.n_iter_)
            result.residuals.append(metrics.residual(model, scan))
            result.errors.append(metrics.magnitude_error(model.reconstruction_, truth))

    model.set_params(tol=case.tol, max_iter=budget, callback=record, random_state=0).fit(scan)
    result.stop, result.converged = len(result.epochs) - 1, model.converged_
    result.image = model.reconstruction_
    if model.n_iter_ < budget:
        model.set_params(warm_start=True, tol=0, max_iter=budget - model.n_iter_).fit(scan)
    return result
