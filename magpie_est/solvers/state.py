"""Everything that a fit needs in order to continue exactly."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array, HostArray, copy
from ..engines import Team
from ..physics.projection import zero_phase
from ..scan import Geometry
from ..scan.canvas import Canvas


@dataclass
class State:
    canvas: Canvas
    object: Array
    probe: Array  # (modes, h, w)
    positions: HostArray
    given_positions: HostArray
    seed: int
    dc: str  # this and the next two say how to hand results back
    geometry: Geometry | None
    flat_probe: bool  # whether the probe came without an axis of modes
    total_counts: float = 0.0  # with `given_positions`, tells whether a warm start has new data
    epoch: int = 0
    alpha: float | None = None  # as given, or as alpha="auto" chose it
    phases: Array | None = None  # recycled phase factors, (N, modes, h, w)

    # A refined probe is held to this power and this centre.
    probe_power: float | None = None
    probe_centre: HostArray | None = None

    # Momentum: the iterate before this one, and the epochs since the last restart.
    previous: Array | None = None
    previous_probe: Array | None = None
    momentum_age: int = 0

    # Stopping: each epoch's own misfit, and the exact criterion over a sweep's estimate of it.
    misfits: list[float] = field(default_factory=list)
    criterion_ratio: float = 0.25

    # L-BFGS: recent steps and the changes of the gradient over them, oldest first.
    steps: list[Array] = field(default_factory=list)
    gradient_changes: list[Array] = field(default_factory=list)

    def rng(self) -> np.random.Generator:
        """This epoch's randomness, which depends on no earlier draw."""
        return np.random.default_rng([self.seed, self.epoch])

    def set_recycling(self, recycle: bool) -> None:
        if not recycle:
            self.phases = None
        elif self.phases is None:
            self.phases = zero_phase((len(self.positions), *self.probe.shape), self.probe)

    def share(self, team: Team, part: Canvas) -> "State":
        """A copy of this process's part, safe to update in place."""
        region = self.canvas.slices(part)
        return replace(
            self,
            canvas=part,
            object=copy(self.object[region]),
            previous=None if self.previous is None else copy(self.previous[region]),
            phases=None if self.phases is None else copy(team.own_frames(self.phases)),
            positions=team.own_frames(self.positions),
            given_positions=team.own_frames(self.given_positions),
            misfits=list(self.misfits),
        )

    def whole(self, team: Team) -> "State":
        """The inverse of `share`. Every process must call it."""
        whole, canvas = team.whole_object(self.object, self.canvas)
        previous = self.previous
        return replace(
            self,
            canvas=canvas,
            object=whole,
            previous=None if previous is None else team.whole_object(previous, self.canvas)[0],
            phases=None if self.phases is None else team.all_frames(self.phases),
            positions=team.all_frames(self.positions),
            given_positions=team.all_frames(self.given_positions),
        )
