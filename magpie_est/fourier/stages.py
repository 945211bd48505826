"""The two fits: of the bright field, which shows the pupil, and then of all the images."""

from dataclasses import replace

import numpy as np

from ..arrays import HostArray
from ..estimators import RPIE
from ..report import Finding, correction
from .fit import Fit, Layout
from .images import Sorting
from .microscope import Microscope
from .refinement import step_leds, step_pupil
from .stack import tilts

MOST_ROUNDS = 8
EPOCHS_PER_ROUND = 3
CALM_STEP = 0.6  # a full step leaves noise in the spectrum, which would pass for dimmer LEDs
SETTLED_PUPIL = 0.04  # radians rms in a round
SETTLED_LEDS = 0.02  # of an image's misfit in a round
SETTLED_MISFIT = 0.04  # of itself in a round
MOMENTUM = 0.8
FIRST_RING = 8  # the dark-field images nearest to the axis
OTHER_EXPOSURE = 2.0  # times; the estimate is itself up to a third too low


def fit_bright_field(
    layout: Layout, microscope: Microscope, images: HostArray, bright: HostArray, model: RPIE
) -> Fit:
    """Fit the bright-field images, with the pupil and their LEDs."""
    levels = images[bright].mean(axis=(1, 2))
    brightness = microscope.brightness.copy()
    brightness[bright] = levels
    microscope = replace(microscope, brightness=brightness)
    start = layout.first_spectrum(images[bright])
    fit = Fit.begin(layout, microscope, images, bright, model, start).advanced(EPOCHS_PER_ROUND)
    for _ in range(MOST_ROUNDS):
        before = fit.microscope.aberrations
        fit = step_pupil(fit)
        fit, _ = step_leds(fit)
        fit = fit.advanced(EPOCHS_PER_ROUND)
        if np.linalg.norm(fit.microscope.aberrations - before) < SETTLED_PUPIL:
            break
    return fit


def dark_field_exposure(
    fit: Fit, images: HostArray, dark: HostArray
) -> tuple[float, list[Finding]]:
    """The exposure of the dark-field images over that of the bright-field ones, if it differs.

    The bright field gives the spectrum up to twice the aperture, and so it predicts most of the
    light of the nearest dark-field images. A step on each LED would take many rounds to find this.
    """
    if not len(dark):
        return 1.0, []
    angles = tilts(fit.microscope.leds[dark], fit.layout.plane.led_distance)
    ring = dark[np.argsort(angles)[:FIRST_RING]]
    predicted = fit.on(images, ring).measure().gain_curvature
    measured = images[ring].sum(axis=(1, 2))
    exposure = float(np.median(measured / np.maximum(predicted, np.finfo(np.float32).tiny)))
    if 1 / OTHER_EXPOSURE < exposure < OTHER_EXPOSURE:
        return 1.0, []
    sentence = (
        f"Scaled the dark-field images, which have {exposure:.2g} times the light that the bright "
        "field predicts."
    )
    return exposure, [correction("exposure", sentence, dark_field_exposure=exposure)]


def fit_all(fit: Fit, images: HostArray, sorting: Sorting) -> Fit:
    """Go on with the dark-field images too, until the LEDs have settled."""
    fit = fit.on(images, np.concatenate([sorting.bright, sorting.dark])).advanced(1)
    for _ in range(MOST_ROUNDS):
        fit, gained = step_leds(fit.advanced(EPOCHS_PER_ROUND - 1, CALM_STEP))
        if gained < SETTLED_LEDS:
            break
    return _converged(fit)


def _converged(fit: Fit) -> Fit:
    """Go on with the spectrum alone while the misfit falls, as it long does for a strong phase."""
    fit = replace(fit, model=replace(fit.model, momentum=MOMENTUM))
    for _ in range(MOST_ROUNDS):
        fit = fit.advanced(EPOCHS_PER_ROUND, CALM_STEP)
        first, *_, last = fit.state.misfits[-EPOCHS_PER_ROUND:]
        if last > (1 - SETTLED_MISFIT) * first:
            break
    return fit
