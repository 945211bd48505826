"""Blind MAGPIE: the solver of the paper's sequel, which finds the probe with the object."""

from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array
from ..engines import Engine, Workload
from ..physics.probe_refinement import power
from ..solvers import loop
from ..solvers.blind import BlindSweeps
from ..state import State
from .base import Retriever
from .inputs import count_levels
from .parameters import BLIND_PARAMETERS, documented

STEP_ADVICE = {
    loop.CALMER: "Raise alpha and probe_alpha.",
    loop.BOLDER: "Its steps are too cautious for this scan: lower alpha.",
}


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class BlindMAGPIE(Retriever):
    """MAGPIE for an unknown probe, which joins the two updates by geometric means.

    From the same window, probe and revised wave, each frame proposes a window by the V-cycle and
    a probe by rPIE. Each becomes the geometric mean of its old and proposed values. With
    ``levels=0`` this is the sequel's variant of rPIE.

    The probe starts as it is given, so scale it to the frames. A pixel of the probe or of `init`
    that is exactly 0 stays 0.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    n_levels_ : int
        The number of coarse grids.

    See Also
    --------
    MAGPIE : With ``refine_probe=True``, our own probe step, which also takes richer models.

    References
    ----------
    Zhang, Deng, Jiang and Di, "Stochastic multigrid method for blind ptychographic phase
    retrieval", arXiv:2511.01793.

    Examples
    --------
    >>> from magpie_est.datasets import make_scan
    >>> scan, truth = make_scan(object_size=64, frame_size=32, overlap_ratio=0.75, random_state=0)
    >>> model = BlindMAGPIE(max_iter=5, tol=0, random_state=0).fit(scan)
    >>> model.reconstruction_.shape, model.probe_.shape, model.n_levels_
    ((64, 64), (32, 32), 5)
    """

    levels: int | None = None
    alpha: float = 0.01
    probe_alpha: float = 0.3
    batch_size: int | None = None

    n_levels_: int = field(init=False)

    _parameter_table = BLIND_PARAMETERS

    def _engine(self, work: Workload, state: State, **options: Any) -> Engine:
        probe_alpha = float(self.probe_alpha)
        return super()._engine(work, state, batch_size=self.batch_size, probe_alpha=probe_alpha)

    def _first_probe(self, work: Workload) -> Array:
        if work.scan.probe is None and not self._continues:
            raise ValueError(
                "There is no probe to start from. Pass one to fit or to Scan; find_probe(scan) "
                "makes a guess."
            )
        return super()._first_probe(work)

    def _start(self, work: Workload, probe: Array) -> State:
        state = super()._start(work, probe)
        if (n_modes := state.probe.shape[0]) > 1:
            raise ValueError(
                f"BlindMAGPIE fits a probe of one mode, but this one has {n_modes}. "
                "Pass probe[0], or use MAGPIE(refine_probe=True)."
            )
        state.alpha = float(self.alpha)
        if state.probe_power is None:  # which marks the probe as one that a warm start keeps
            state.probe_power = float(power(state.probe))
        return state

    def _solver(self, engine: Engine, state: State) -> BlindSweeps:
        n_levels = count_levels(self.levels, engine.window)
        return BlindSweeps(engine, state, float(self.alpha), n_levels)

    def _advice_on(self, failure: loop.Failure) -> str:
        own_advice = STEP_ADVICE.get(failure.step_advice, "")
        return super()._advice_on(failure._replace(step_advice=own_advice))

    def _publish(self, state: State, *rest: Any) -> None:
        super()._publish(state, *rest)
        self.n_levels_ = count_levels(self.levels, state.probe.shape)
