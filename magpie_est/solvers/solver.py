"""What the solvers share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

from ..arrays import Array, namespace
from ..engines import Engine, Measures
from ..state import State


class Point(NamedTuple):
    """An object, with the residual's value and gradient there."""

    z: Array
    measures: Measures
    gradient: Array


class Solver(ABC):
    pace = 1.0  # how much further than a plain epoch one of its epochs goes
    spans_object = False  # whether a coarsest level corrects the broadest features
    follows_schedule = False  # whether alpha rises as the fit settles

    def __init__(self, engine: Engine, state: State) -> None:
        self.engine, self.state = engine, state

    @abstractmethod
    def step(self) -> Measures:
        """Advance the state by one epoch."""

    def measure(self) -> Measures:
        """The exact measures of the current object, at the cost of a pass over the frames."""
        return self.engine.evaluate(self.state).measures

    def point(self, z: Array) -> Point:
        outcome = self.engine.gradient(there := replace(self.state, object=z))
        self.state.phases = there.phases
        return Point(z, outcome.measures, namespace(z).negative(outcome.descent))
