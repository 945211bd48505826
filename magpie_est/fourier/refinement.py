"""Steps on the pupil and the LEDs, which alternate with epochs on the spectrum.

The estimators' own steps on a probe and on positions do not serve here. They take the object as
smooth and of even strength, and a spectrum is speckle around one overwhelming peak. These steps
measure the misfit on either side of each unknown instead, and go to the parabola's lowest point.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import HostArray
from ..engines import Outcome
from ..physics.gains import best_change
from .fit import Fit
from .microscope import Microscope

PHASE_TRIAL = 0.15  # radians rms
OVERRELAXATION = 1.5  # the spectrum has taken up a part of the pupil's error
LED_TRIAL = 0.025  # of the pupil's radius
LEAST_LED_TRIAL = 0.5  # pixels
CLEAR_FALL = 0.01  # of an image's misfit, for its LED to be moved
LEAST_BRIGHTNESS = 1e-4

Measure = Callable[[Microscope], Outcome]


def _misfits(outcome: Outcome) -> HostArray:
    """Each image's misfit at its best brightness, so that no move stands in for a brightness."""
    curvature = np.maximum(outcome.gain_curvature, np.finfo(float).tiny)
    return outcome.misfits - outcome.gain_pull**2 / curvature


def _lowest_point(
    before: HostArray, middle: HostArray, after: HostArray
) -> tuple[HostArray, HostArray]:
    """Where in [-1, 1] the parabola through three values is lowest, and how far it falls there."""
    slope, curvature = (after - before) / 2, before + after - 2 * middle
    place = -slope / np.maximum(np.maximum(curvature, np.abs(slope)), np.finfo(float).tiny)
    return place, -slope * place - curvature * place**2 / 2


def step_pupil(fit: Fit) -> Fit:
    """Improve each aberration."""
    microscope = fit.microscope
    trials = PHASE_TRIAL * np.eye(len(microscope.aberrations))
    with fit.measuring() as measure:

        def misfit(change: HostArray | float) -> HostArray:
            changed = replace(microscope, aberrations=microscope.aberrations + change)
            return _misfits(measure(changed)).sum()

        before = np.array([misfit(-trial) for trial in trials])
        after = np.array([misfit(trial) for trial in trials])
        places, _ = _lowest_point(before, misfit(0.0), after)
    aberrations = microscope.aberrations + OVERRELAXATION * PHASE_TRIAL * places
    return fit.under(replace(microscope, aberrations=aberrations))


def step_leds(fit: Fit) -> tuple[Fit, float]:
    """Improve the place and the brightness of each LED.

    Also returns the share of its misfit that an image loses by the move, on average.
    """
    microscope, plane = fit.microscope, fit.layout.plane
    pixels = max(LED_TRIAL * plane.radius, LEAST_LED_TRIAL)
    lengths = pixels * plane.led_distance / plane.pixels_per_sine
    leds, gained = microscope.leds.copy(), 0.0
    with fit.measuring() as measure:
        outcome = measure(microscope)
        middle = _misfits(outcome)
        for trial in np.diag(lengths):
            before = _misfits(measure(replace(microscope, leds=microscope.leds - trial)))
            after = _misfits(measure(replace(microscope, leds=microscope.leds + trial)))
            places, falls = _lowest_point(before, middle, after)
            leds[fit.numbers] += np.outer(places * (falls > CLEAR_FALL * middle), trial)
            gained += float(np.mean(falls / np.maximum(middle, np.finfo(float).tiny)))
    brightness = microscope.brightness.copy()
    brightness[fit.numbers] *= best_change(outcome.gain_pull, outcome.gain_curvature)
    brightness = np.maximum(brightness, LEAST_BRIGHTNESS)
    return fit.under(replace(microscope, leds=leds, brightness=brightness)), gained
