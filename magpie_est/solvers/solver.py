"""What the solvers share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..arrays import Array, namespace, zeros
from ..engines import Engine, Measures, Pass
from .state import State


class Point(NamedTuple):
    """An object, with the residual's value and gradient there."""

    z: Array
    measures: Measures
    gradient: Array


class Solver(ABC):
    pace = 1.0  # how much further than a plain epoch one of its epochs goes

    def __init__(self, engine: Engine, state: State) -> None:
        self.engine, self.state = engine, state

    @abstractmethod
    def step(self) -> Measures:
        """Advance the state by one epoch."""

    def measure(self) -> Measures:
        """The exact measures of the current object, at the cost of a pass over the frames."""
        state = self.state
        # Measuring must not change the course of a fit, so it records no phases.
        return self.engine.evaluate(
            Pass(state.object, state.probe, self.engine.place(state.positions))
        )

    def point(self, z: Array) -> Point:
        state = self.state
        placement = self.engine.place(state.positions)
        task = Pass(z, state.probe, placement, state.phases, descent=zeros(z.shape, z))
        measures = self.engine.evaluate(task)
        state.phases = task.phases
        return Point(z, measures, namespace(z).negative(task.descent))
