"""Whether the specimen can be trusted, and why."""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.spatial import KDTree

from ..arrays import HostArray
from ..metrics import fourier_ring_correlation
from ..report import (
    CORRECTION,
    DOUBTFUL,
    EVIDENCE,
    FAILED,
    TRUSTWORTHY,
    Finding,
    Report,
    doubt,
)
from .calibration import LEAST_IMAGES
from .fit import Fit
from .images import Sorting
from .stack import ImageStack, directions

HALF_EPOCHS = 4
BROAD = 4.0  # the width of a broad feature, in wavelengths over the aperture
RING_SIDE = 256  # pixels from the middle of the specimen, for the ring correlation
# These four lie between the right and the wrong images of simulations with one fault each.
DOUBTFUL_AGREEMENT, FAILED_AGREEMENT = 0.9, 0.7
DOUBTFUL_UNEXPLAINED, FAILED_UNEXPLAINED = 0.1, 0.5
LEAST_OVERLAP = 0.45  # of the pupil's area, between neighbouring LEDs
LARGEST_CORRECTION = 0.15  # of the aperture or the array's size
WIDEST_FIELD = 0.15  # of the aperture, for the change of an LED's tilt across the field

CHECK_THE_INSTRUMENT = (
    "Check that the LEDs are in the order of the images, and that their axes are not swapped or "
    "mirrored. Check the optics, and that no image is saturated or short of light."
)


def judge(
    fit: Fit, stack: ImageStack, images: HostArray, sorting: Sorting, corrections: list[Finding]
) -> Report:
    """The report on a finished fit of `images`, which are the stack's at one exposure."""
    findings = [
        *corrections,
        *_about_misfit(fit, images, sorting),
        *_about_halves(fit, stack, images, sorting),
        *_about_design(fit, stack, sorting),
        Finding(
            "phase",
            EVIDENCE,
            "The phase's broad features are weakly measured and are not judged. Its sign rests on "
            "the signs of the LEDs' places.",
        ),
    ]
    kinds = {finding.kind for finding in findings}
    return Report(
        verdict=FAILED if FAILED in kinds else DOUBTFUL if DOUBTFUL in kinds else TRUSTWORTHY,
        evidence=tuple(x.sentence for x in findings if x.kind != CORRECTION),
        corrections=tuple(x.sentence for x in findings if x.kind == CORRECTION),
        advice=tuple(dict.fromkeys(x.advice for x in findings if x.advice)),
        figures={name: value for x in findings for name, value in x.figures.items()},
        frames_left_out=sorting.left_out,
        findings=tuple(findings),
    )


def _about_misfit(fit: Fit, images: HostArray, sorting: Sorting) -> list[Finding]:
    """How much of the variance of the images' amplitudes the model leaves, noise included."""
    misfits = np.zeros(len(images))
    misfits[fit.numbers] = fit.measure().misfits

    def unexplained(numbers: HostArray) -> float:
        variance = np.sqrt(images[numbers]).var(axis=(1, 2)).sum() * images[0].size
        return min(float(misfits[numbers].sum() / variance), 1.0) if variance else 1.0

    bright = unexplained(sorting.bright)
    figures = {"unexplained": bright}
    sentence = f"The model leaves {bright:.0%} of the bright-field images' variance unexplained"
    if len(sorting.dark):
        figures["unexplained_dark"] = unexplained(sorting.dark)
        sentence += f", and {figures['unexplained_dark']:.0%} of the dark-field images'"
    findings = [Finding("misfit", EVIDENCE, f"{sentence}.", figures)]
    if bright > DOUBTFUL_UNEXPLAINED:
        objection = "The model does not explain the bright-field images."
        fails = bright > FAILED_UNEXPLAINED
        findings.append(doubt("unexplained", objection, CHECK_THE_INSTRUMENT, fails=fails))
    return findings


def _half_specimen(fit: Fit, images: HostArray, numbers: HostArray, bright: HostArray) -> HostArray:
    """A fresh fit of some of the images, under the microscope that all of them gave."""
    own_bright = np.intersect1d(numbers, bright)
    start = fit.layout.first_spectrum(images[own_bright if len(own_bright) else bright])
    half = Fit.begin(fit.layout, fit.microscope, images, numbers, fit.model, start)
    return fit.layout.specimen(half.advanced(HALF_EPOCHS).spectrum)


def _without_broad_phase(specimen: HostArray, width: int) -> HostArray:
    broad = uniform_filter(specimen, width)
    return specimen * broad.conj() / np.maximum(np.abs(broad), np.finfo(np.float32).tiny)


def _correlation(first: HostArray, second: HostArray) -> float:
    first, second = first - first.mean(), second - second.mean()
    norm = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second).real / norm) if norm else 0.0


def _about_halves(
    fit: Fit, stack: ImageStack, images: HostArray, sorting: Sorting
) -> list[Finding]:
    """Compare the specimens that every other LED gives: on a grid of odd width, a chessboard."""
    if len(fit.numbers) < 2:
        return []  # too few bright-field images are an objection of their own
    places = np.round(stack.leds[fit.numbers] / stack.led_distance, 3)
    order = fit.numbers[np.lexsort(places.T)]
    pixel = stack.pixel_size / fit.layout.upsampling
    width = round(BROAD * stack.wavelength / fit.microscope.numerical_aperture / pixel)
    first, second = (
        _without_broad_phase(_half_specimen(fit, images, numbers, sorting.bright), width)
        for numbers in (order[::2], order[1::2])
    )
    agreement = _correlation(first, second)
    middle = tuple(slice(max(n - RING_SIDE, 0) // 2, (n + RING_SIDE) // 2) for n in first.shape)
    crossing = fourier_ring_correlation(first[middle], second[middle]).resolution
    # Beyond what the LEDs reach, the halves could agree only on the marks of the field's edges.
    reach = np.abs(directions(fit.microscope.leds[fit.numbers], stack.led_distance)).max()
    finest = stack.wavelength / (2 * (reach + fit.microscope.numerical_aperture))
    half_period = max(crossing * pixel, float(finest))
    sentence = (
        f"Specimens from two halves of the LEDs correlate at {agreement:.2f}, and agree down to "
        f"a half period of {1e6 * half_period:.2g} \N{MICRO SIGN}m."
    )
    figures = {"agreement": agreement, "frc_resolution": half_period / pixel}
    findings = [Finding("halves", EVIDENCE, sentence, figures)]
    if agreement < DOUBTFUL_AGREEMENT:
        objection = "Much of the detail depends on which LEDs are used."
        fails = agreement < FAILED_AGREEMENT
        findings.append(doubt("halves_differ", objection, CHECK_THE_INSTRUMENT, fails=fails))
    return findings


def _overlap(fit: Fit, stack: ImageStack) -> float:
    """The share of the pupil's area that the middle LEDs have in common with their neighbours."""
    sines = np.unique(directions(stack.leds, stack.led_distance), axis=0)
    middle = sines[np.argsort(np.linalg.norm(sines, axis=1))[:LEAST_IMAGES]]
    step = np.median(KDTree(sines).query(middle, k=2)[0][:, 1])
    apart = min(step / (2 * fit.microscope.numerical_aperture), 1.0)
    return float(2 / np.pi * (np.arccos(apart) - apart * np.sqrt(1 - apart**2)))


def _about_design(fit: Fit, stack: ImageStack, sorting: Sorting) -> list[Finding]:
    """Objections to experiments that can be fitted well and still be wrong."""
    findings = []
    closer = "Use LEDs that are closer together, or move the array further from the specimen."
    overlap = _overlap(fit, stack)
    if overlap < LEAST_OVERLAP:
        sentence = f"Neighbouring LEDs share only {overlap:.0%} of the pupil."
        findings.append(doubt("overlap", sentence, closer))
    if len(sorting.bright) < LEAST_IMAGES:
        sentence = f"{len(sorting.bright)} bright-field image(s) cannot check the instrument."
        findings.append(doubt("few_bright", sentence, closer))
    widening = fit.microscope.numerical_aperture / stack.numerical_aperture
    stretch = fit.microscope.leds.std(axis=0).sum() / stack.leds.std(axis=0).sum()
    if np.abs(np.log([widening, stretch])).max() > LARGEST_CORRECTION:
        sentence = "The images disagree with the stated optics, so all lengths may be wrong."
        advice = "Check the pixel size, the wavelength, the aperture and the LEDs' distance."
        findings.append(doubt("optics", sentence, advice))
    field = max(stack.images.shape[1:]) * stack.pixel_size
    change = field / stack.led_distance / fit.microscope.numerical_aperture
    if change > WIDEST_FIELD:
        sentence = f"An LED's tilt changes by {change:.0%} of the aperture across the field."
        advice = "Cut the images into tiles, and measure the LEDs' places from each tile's middle."
        findings.append(doubt("wide_field", sentence, advice))
    return findings
