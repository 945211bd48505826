"""What only the fit of the whole scan shows, such as positions that are wrong near its edge.

Each frame says how much a step of its own gain or position would gain it. A new patch is laid where
that is most, and the comparison decides there.
"""

from collections.abc import Iterator

import numpy as np

from ...arrays import HostArray, to_host
from ...engines import Outcome
from ...estimators import fitted
from ...record import Record
from ...report import Finding
from ...solvers.beam import nearby
from .. import limits
from ..evidence import residual_figures
from ..job import Job
from ..trials import RICHER, SLOWER, Candidate, Trials
from .models import about, may_add_modes
from .positions import promise_of_positions


def _suspects(job: Job, outcome: Outcome) -> Iterator[tuple[str, int, HostArray | None]]:
    """A parameter, the value to try, and where."""
    scan = job.scan
    promises = {
        "refine_gains": outcome.gain_pull**2 / (outcome.gain_curvature + 1e-300),
        "refine_positions": promise_of_positions(outcome),
    }
    for name, promise in promises.items():
        if (
            job.may_choose(name)
            and not job.parameters.get(name)
            and len(scan) > limits.PATCH_FRAMES[0]
        ):
            everywhere = np.ones(len(scan), bool)
            near, misfit = (
                nearby(x, scan.positions, everywhere).sum(axis=1)
                for x in (promise, outcome.misfits)
            )
            if near.max() > limits.WORTH * misfit[near.argmax()]:
                yield name, True, scan.positions[near.argmax()]
    state = fitted.state_of(job.model)
    if may_add_modes(job) and len(state.probe) < limits.MODES and len(scan) >= limits.MIN_FRAMES:
        figures = residual_figures(state, scan, outcome.misfits, job.statistics.totals)
        if figures["unexplained"] > limits.SOUND / 2:  # they are worth their time after all
            yield "n_probe_modes", limits.MODES, None


def _need(job: Job, outcome: Outcome) -> tuple[dict[str, int], list[Finding]]:
    settings: dict[str, int] = {}
    findings = []
    for name, value, middle in _suspects(job, outcome):
        trials = Trials(job.scan, job.parameters, middle)
        start = trials.start(
            Candidate(to_host(job.model.probe_), "stored", settings={**settings}), 2
        )
        margin = RICHER if value is True else SLOWER._replace(of_noise=0)
        plain, rich = trials.duel(start, {}, {name: value})
        if (verdict := trials.compare(plain, rich, margin)).wins:
            settings[name] = value
            findings.append(about(name, verdict))
    return settings, findings


def choose(job: Job) -> Record:
    outcome = job.measured()
    settings, findings = job.once(lambda: _need(job, outcome))
    return job.refit(settings, *findings) if settings else job.record
