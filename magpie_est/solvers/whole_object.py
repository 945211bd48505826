"""The coarsest level of the multigrid, which spans the object.

A window's V-cycle corrects nothing broader than the window, so broad errors spread from frame to
frame, in a number of epochs that grows with the scan. Here one sparse solve corrects them at once.
"""

import numpy as np

from ..arrays import HostArray, move, to_host
from ..physics.moments import smooth_errors
from ..physics.probe_refinement import centroid, radius_of
from ..scan.canvas import Canvas, typical_step
from ..scan.statistics import typical_counts
from ..state import State
from .dpc import fanning
from .schedule import redundancy
from .splines import Splines

LEAST_STEPS = 1.5  # of the scan, from one knot to the next
LEAST_PIXELS = 4.0
BLUR = 0.7  # knots; the sweeps are better at anything finer
SHRINKS = 0.8  # of the least correction so far
SETBACKS = 3  # corrections that did not, after which the level's work is done


def _setbacks(state: State) -> int:
    """A correction that does not shrink is one that the sweeps undo, since they know better."""
    sizes = np.array(state.coarsest_sizes)
    return int(np.sum(sizes[1:] > SHRINKS * np.minimum.accumulate(sizes)[:-1]))


def is_done(state: State) -> bool:
    return _setbacks(state) >= SETBACKS


def _weights(totals: HostArray) -> HostArray:
    """How much each frame counts. A dim one is noisy."""
    return np.minimum(totals / typical_counts(totals), 1)


def beam_splines(state: State, totals: HostArray, whole: Canvas) -> Splines:
    """Splines over the whole object, whose knots are about a beam's radius apart."""
    # The state keeps the beam as it first was, so that a resumed fit has the same knots.
    if not state.coarsest_beam:
        probe = to_host(state.probe)
        state.coarsest_beam = [*centroid(probe).tolist(), radius_of(probe)]
    *centre, radius = state.coarsest_beam
    positions = state.given_positions
    spacing = max(radius, LEAST_STEPS * typical_step(positions), LEAST_PIXELS)
    return Splines(positions + centre, _weights(totals), whole, spacing, BLUR)


def multiply_object(state: State, exponent: HostArray) -> None:
    """Multiply the image by ``exp(exponent)``, in equal shares for the slices."""
    exponent /= state.object.shape[0]
    factor = move(np.exp(exponent, out=exponent), state.object, state.object.dtype)
    state.object *= factor
    if state.previous is not None:  # or momentum would repeat the correction
        state.previous *= factor


class WholeObject:
    def __init__(self, state: State, totals: HostArray, whole: Canvas) -> None:
        self._splines, self._weights = beam_splines(state, totals, whole), _weights(totals)

    def doubt(self, moments: HostArray) -> float:
        """The rms of the smooth phase that the frames still ask for, apart from a ramp."""
        tilts, _ = smooth_errors(moments)
        phase = self._splines.integral(tilts - np.average(tilts, axis=0, weights=self._weights))
        variance = np.cov(self._splines.at_frames(phase), aweights=self._weights, ddof=0)
        return float(np.sqrt(variance))

    def correct(self, state: State, moments: HostArray, step: float, *, magnitude: bool) -> None:
        """By what the frames said during a sweep of this `step`."""
        tilts, logs = smooth_errors(moments)
        logs = np.clip(logs - np.average(logs, weights=self._weights), -1, 1)
        dimming = self._splines.average(logs)
        if magnitude:  # under a curved beam, its slope has moved the centres of mass too
            tilts -= 2 * self._splines.slopes_at_frames(dimming) @ fanning(to_host(state.probe)).T
        if state.probe_power is not None:  # a tilt that all frames share is a refined probe's own
            tilts -= np.average(tilts, axis=0, weights=self._weights)
        phase = self._splines.integral(tilts)
        state.coarsest_sizes.append(float(np.std(self._splines.at_frames(phase))))
        share = 0.5 ** _setbacks(state)
        exponent = 1j * self._splines.on(state.canvas, share * step * phase)
        if magnitude:
            # The sweep itself has taken this error down, by exp(-rate), while it measured it.
            rate = min(step * redundancy(state.probe, state.positions), 30)
            exponent += self._splines.on(state.canvas, share * rate / np.expm1(rate) * dimming)
        multiply_object(state, exponent)
