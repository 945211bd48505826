"""The epoch of blind MAGPIE: one sweep of `engines.blind`, and nothing between the sweeps."""

from ..engines import Engine, Measures, SweepRule
from ..state import State
from .solver import Solver


class BlindSweeps(Solver):
    """Updates each window and the probe together, in a new random order each epoch."""

    def __init__(self, engine: Engine, state: State, alpha: float, n_levels: int) -> None:
        super().__init__(engine, state)
        is_on_whole_pixels = state.canvas.place(state.positions, engine.window).shifts is None
        self.rule = SweepRule(
            step=1.0,
            probe_step=1.0,
            alpha=alpha,
            n_levels=n_levels,
            coherent=is_on_whole_pixels and n_levels > 0,
        )

    def step(self) -> Measures:
        return self.engine.sweep(self.state, self.rule).measures
