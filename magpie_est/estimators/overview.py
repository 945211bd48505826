"""A fitted model at a glance."""

import numpy as np

from .. import display
from ..arrays import HostArray, running_on, to_host
from ..physics.projection import intensity
from ..physics.windows import coverage
from ..solvers.loop import History
from ..state import State

LIT = 0.05  # of the light on a well-lit pixel


def lit_pixels(state: State, threshold: float = LIT) -> HostArray:
    """Where the object has over `threshold` of the light of a well-lit pixel."""
    spot = to_host(intensity(state.probe))
    corners = state.canvas.place(state.positions, spot.shape).corners
    light = coverage(state.canvas.shape, spot, corners)
    # A high percentile and not the maximum, which a sharp focus would set.
    return light >= threshold * np.percentile(light[light > 0], 90)


def _pictures(state: State) -> dict[str, HostArray]:
    lit = lit_pixels(state)
    rows, columns = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    image, lit = display.thinned(to_host(state.image)[box]), display.thinned(lit[box])
    about_its_mean = image * np.exp(-1j * np.angle(np.nansum(image[lit])))
    return {
        "Magnitude": np.where(lit, np.abs(image), np.nan),
        "Phase": np.where(lit, np.angle(about_its_mean), np.nan),
        "Probe": np.sqrt(to_host(intensity(state.probe))),
    }


def fit_html(state: State, history: History, converged: bool) -> str:
    """How the fit went, and small pictures of its lit area and its probe."""
    ending = "converged" if converged else "not converged"
    facts = [
        ("Epochs", f"{state.epoch} in {sum(history['time']):.3g} s, {ending}"),
        ("Object", f"{display.by(state.canvas.shape)} pixels, from {len(state.positions)} frames"),
    ]
    if history["misfit"]:
        facts.append(("Relative misfit", f"{history['misfit'][-1]:.4g}"))
    for label, stack in (("Probe modes", state.probe), ("Slices", state.object)):
        if stack.shape[0] > 1:
            facts.append((label, str(stack.shape[0])))
    with running_on(state.probe):
        return display.table(facts) + display.pictures(_pictures(state))
