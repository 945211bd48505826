"""The steps from an LED microscope's images to a judged specimen."""

import warnings
from os import PathLike

import numpy as np

from ..arrays import HostArray
from ..estimators import RPIE, fitted
from ..metrics import remove_phase_ramp
from ..report import TRUSTWORTHY, Finding, ImageWarning, correction
from .calibration import calibrate
from .files import load_stack
from .fit import Fit, Layout
from .images import Sorting, relative_levels, sort_images, subtract_dark_level
from .microscope import ABERRATIONS, Microscope, phase_per_defocus
from .result import Result
from .stack import ImageStack
from .stages import dark_field_exposure, fit_all, fit_bright_field
from .verdict import judge


def reconstruct(
    source: ImageStack | str | PathLike[str],
    *,
    n_jobs: int | None = None,
    random_state: int | None = 0,
) -> Result:
    """Find the specimen, the pupil and the LEDs' places and brightness, and judge the specimen.

    Parameters
    ----------
    source : ImageStack, or the path of a file in PtyLab's layout
    n_jobs : int, optional
        Threads; -1 is all cores.
    random_state : int or None, default 0
        Seeds the order of the images.

    Returns
    -------
    Result

    Warns
    -----
    ImageWarning
        If the verdict is doubtful or failed.
    """
    if not isinstance(source, ImageStack | str | PathLike):
        raise TypeError(
            f"source must be an ImageStack or a path; got {type(source).__name__}. Put the images "
            "into an ImageStack, with the LEDs' places and the optics."
        )
    model = RPIE(n_jobs=n_jobs, random_state=random_state)
    fitted.check_parameters(model)
    stack = source if isinstance(source, ImageStack) else load_stack(source)

    stack, about_dark_level = subtract_dark_level(stack)
    levels = relative_levels(stack)
    microscope, about_array = calibrate(stack, levels)
    sorting, about_left_out = sort_images(stack, levels, microscope)

    images = stack.images / stack.images[sorting.bright].mean()
    fit = fit_bright_field(Layout(stack, microscope), microscope, images, sorting.bright, model)
    exposure, about_exposure = dark_field_exposure(fit, images, sorting.dark)
    images[sorting.dark] /= exposure
    fit = fit_all(fit, images, sorting)

    corrections = [*about_dark_level, *about_array, *about_left_out, *about_exposure]
    corrections += [_about_pupil(fit.microscope, stack), _about_leds(fit, microscope)]
    report = judge(fit, stack, images, sorting, corrections)
    if report.verdict != TRUSTWORTHY:
        message = f"The verdict on the image is: {report.verdict}. {' '.join(report.advice)}"
        warnings.warn(message, ImageWarning, stacklevel=2)
    return Result(
        specimen_=remove_phase_ramp(fit.layout.specimen(fit.spectrum)),
        pixel_size_=stack.pixel_size / fit.layout.upsampling,
        pupil_=_upright(fit.state.probe[0]),
        defocus_=_defocus(fit.microscope, stack),
        aberrations_=dict(zip(ABERRATIONS, fit.microscope.aberrations.tolist(), strict=True)),
        leds_=fit.microscope.leds,
        brightness_=_brightness(fit.microscope, sorting, exposure),
        report_=report,
    )


def _upright(probe: HostArray) -> HostArray:
    """The pupil as a lens has it: turned by half a turn about its middle pixel."""
    return np.roll(probe[::-1, ::-1], 1, axis=(0, 1))


def _defocus(microscope: Microscope, stack: ImageStack) -> float:
    per_metre = phase_per_defocus(microscope.numerical_aperture, stack.wavelength)
    return float(microscope.aberrations[0] / per_metre)


def _brightness(microscope: Microscope, sorting: Sorting, exposure: float) -> HostArray:
    brightness = microscope.brightness / np.median(microscope.brightness[sorting.bright])
    brightness[sorting.dark] *= exposure
    brightness[sorting.left_out] = np.nan
    return brightness


def _about_pupil(microscope: Microscope, stack: ImageStack) -> Finding:
    defocus = _defocus(microscope, stack)
    others = float(np.linalg.norm(microscope.aberrations[1:]))
    sentence = (
        f"Fitted a defocus of {1e6 * defocus:.1f} \N{MICRO SIGN}m, and other aberrations of "
        f"{others:.2f} rad rms."
    )
    return correction("pupil", sentence, defocus=defocus, other_aberrations=others)


def _about_leds(fit: Fit, calibrated: Microscope) -> Finding:
    moves = (fit.microscope.leds - calibrated.leds)[fit.numbers]
    moved = float(np.sqrt(np.mean(moves**2)))
    spread = float(np.log(fit.microscope.brightness[fit.numbers]).std())
    sentence = (
        f"Moved single LEDs by {1e3 * moved:.2f} mm rms, and fitted a brightness that varies by "
        f"{spread:.0%}."
    )
    return correction("leds", sentence, led_moves=moved, brightness_spread=spread)
