"""Exact minimisation of the global quadratic surrogate (section 3)."""

from ..arrays import Array, divide, namespace
from ..engines import Engine, Measures
from ..state import State
from .solver import Solver


def minimize_surrogate(z: Array, gradient: Array, light: Array) -> Array:
    """One Newton step, which is exact because the surrogate's Hessian is the diagonal `light`."""
    xp = namespace(z)
    # Sub-pixel shifts leave rounding noise, not zeros, where the probe is dark.
    lit = light > float(10 * xp.finfo(light.dtype).eps) ** 2 * xp.max(light)
    return z - divide(gradient, xp.where(lit, light, 0.0))


class MajorizeMinimize(Solver):
    def __init__(self, engine: Engine, state: State, light: Array) -> None:
        super().__init__(engine, state)
        self._light = light
        self._here = self.point(state.object)

    def step(self) -> Measures:
        self._here = self.point(minimize_surrogate(self._here.z, self._here.gradient, self._light))
        self.state.object = self._here.z
        return self._here.measures
