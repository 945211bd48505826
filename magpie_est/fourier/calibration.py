"""The defocus and the place of the LED array, from the bright-field images with no fit.

To first order, such an image is the interference of the direct light with the scattered light.
Its spectrum at a frequency q is then a sum of two unknowns, the specimen's spectrum at q and at
-q. Each is passed or stopped by the aperture, and the defocus moves the image in proportion to
the LED's tilt. The right instrument is the one under which two numbers for each frequency explain
most of all the images.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.optimize import minimize

from ..arrays import HostArray
from ..report import Finding, correction
from .microscope import ABERRATIONS, Microscope, phase_per_defocus
from .stack import ImageStack, directions, tilts

LEAST_IMAGES = 5  # two are always explained
LIT = 0.5  # of the bright field's level
FARTHEST_BRIGHT = 1.4  # a stated tilt, over the stated aperture
LARGEST_SIDE = 192  # pixels from the middle of the images
N_FREQUENCIES = 800
BAND = 0.1, 1.7  # in radii of the pupil
DEFOCUS_GRID = np.arange(-20, 20.1, 0.5)  # radians at the pupil's rim
COARSE_RIM, FINE_RIM = 0.15, 0.05  # in radii of the pupil; a soft rim sees further
DAMPING = 0.01
MOST_CONTRAST = 1.3  # times the least, where the specimen itself has more than speckle
SPECKLE = 0.8  # rms over mean; that of a dark-field image is 1 or more


class Errors(NamedTuple):
    """How the instrument differs from what is stated. All are pure numbers."""

    defocus: float = 0.0  # the phase at the pupil's rim, times the factor on the array's size
    row_shift: float = 0.0  # in radii of the bright field
    column_shift: float = 0.0
    turn: float = 0.0  # radians
    stretch: float = 0.0  # the logarithm of a factor on the array's size
    widening: float = 0.0  # the same for the aperture


FIRST_STEPS = Errors(0.3, 0.1, 0.1, 0.05, 0.05, 0.05)
LIMITS = Errors(30.0, 0.6, 0.6, 0.5, 0.25, 0.25)
# A correction is kept if this many times as much is unexplained without it. The array's size and
# the aperture can stand in for each other, and a strong specimen biases both, so they need more.
CORRECTIONS = {
    ("stretch", "widening"): 1.08,
    ("stretch",): 1.03,
    ("widening",): 1.03,
    ("turn",): 1.03,
    ("row_shift", "column_shift"): 1.03,
}


def _moved(stack: ImageStack, errors: Errors) -> HostArray:
    """The LEDs' places under these errors."""
    cosine, sine = np.cos(errors.turn), np.sin(errors.turn)
    turned = stack.leds @ np.array([[cosine, sine], [-sine, cosine]])
    shift = np.array([errors.row_shift, errors.column_shift])
    return np.exp(errors.stretch) * turned + shift * stack.numerical_aperture * stack.led_distance


class Interference:
    """The spectra of the bright-field images, at a sample of frequencies."""

    def __init__(self, stack: ImageStack, numbers: HostArray) -> None:
        self._stack, self._numbers = stack, numbers
        sides = np.minimum(stack.images.shape[1:], LARGEST_SIDE)
        top, left = (stack.images.shape[1:] - sides) // 2
        images = stack.images[numbers, top : top + sides[0], left : left + sides[1]]
        means = images.mean(axis=(1, 2), keepdims=True)
        contrast = images / np.where(means > 0, means, 1) - 1
        taper = np.sqrt(np.outer(np.hanning(sides[0]), np.hanning(sides[1])), dtype=np.float32)
        spectra = scipy.fft.rfft2(taper * contrast).reshape(len(numbers), -1)

        grid = np.meshgrid(np.fft.fftfreq(sides[0]), np.fft.rfftfreq(sides[1]), indexing="ij")
        pupil_radius = stack.numerical_aperture * stack.pixel_size / stack.wavelength
        frequencies = np.reshape(grid, (2, -1)) / pupil_radius
        lengths = np.hypot(*frequencies)
        in_band = np.flatnonzero((lengths > BAND[0]) & (lengths < BAND[1]))
        chosen = np.random.default_rng(0).permutation(in_band)[:N_FREQUENCIES]
        self._frequencies = frequencies[:, chosen].astype(np.float32)
        # Every frequency counts alike, or the lowest would decide alone.
        norms = np.linalg.norm(spectra[:, chosen], axis=0)
        self._spectra = spectra[:, chosen] / np.where(norms > 0, norms, 1)

    def unexplained(self, errors: Errors, rim: float = FINE_RIM) -> float:
        """The share of the spectra that no specimen explains under these errors."""
        stack = self._stack
        sines = directions(_moved(stack, errors)[self._numbers], stack.led_distance)
        light = (sines / stack.numerical_aperture).astype(np.float32)
        cross_term = 2 * light @ self._frequencies
        squares = (light**2).sum(axis=1, keepdims=True) + (self._frequencies**2).sum(axis=0)
        inside = float(np.exp(2 * errors.widening)) - squares
        passes = np.clip(0.5 + (inside - cross_term) / (2 * rim), 0, 1)
        twin_passes = np.clip(0.5 + (inside + cross_term) / (2 * rim), 0, 1)
        parallax = float(errors.defocus * np.exp(-errors.stretch)) * cross_term
        aligned = self._spectra * (np.cos(parallax) + 1j * np.sin(parallax))
        return 1 - float(_explained(aligned, passes, twin_passes).mean())


def _explained(values: HostArray, first: HostArray, second: HostArray) -> HostArray:
    """For each column, the power of the least-squares fit of two real vectors to `values`."""
    along_first, along_second = (first * values).sum(axis=0), (second * values).sum(axis=0)
    first_norm, second_norm = (first**2).sum(axis=0) + DAMPING, (second**2).sum(axis=0) + DAMPING
    overlap = (first * second).sum(axis=0)
    power = second_norm * np.abs(along_first) ** 2 + first_norm * np.abs(along_second) ** 2
    power -= 2 * overlap * np.real(along_first * along_second.conj())
    return power / (first_norm * second_norm - overlap**2)


def _best_errors(interference: Interference) -> Errors:
    """Search for the defocus, refine all the errors, and drop those that the images do not need."""
    coarse = [interference.unexplained(Errors(defocus), COARSE_RIM) for defocus in DEFOCUS_GRID]
    start = np.array(Errors(DEFOCUS_GRID[np.argmin(coarse)]))
    simplex = np.vstack([start, start + np.diag(FIRST_STEPS)])
    found = minimize(
        lambda values: interference.unexplained(Errors(*values)),
        start,
        method="Nelder-Mead",
        bounds=[(-limit, limit) for limit in LIMITS],
        options={"initial_simplex": simplex, "xatol": 5e-3, "fatol": 1e-3},
    )
    errors = Errors(*found.x.tolist())
    for names, clear_gain in CORRECTIONS.items():
        without = errors._replace(**dict.fromkeys(names, 0.0))
        if interference.unexplained(without) <= clear_gain * interference.unexplained(errors):
            errors = without
    return errors


def _plainly_bright(stack: ImageStack, levels: HostArray) -> HostArray:
    """The numbers of the images with direct light, wherever exactly their LEDs may be."""
    angles = tilts(stack.leds, stack.led_distance) / stack.numerical_aperture
    numbers = np.flatnonzero((levels > LIT) & (angles < FARTHEST_BRIGHT))
    # A longer exposure makes a dark-field image as bright, but leaves it its high contrast.
    images = stack.images[numbers]
    contrasts = images.std(axis=(1, 2)) / images.mean(axis=(1, 2))
    return numbers[contrasts < max(SPECKLE, MOST_CONTRAST * contrasts.min())]


def calibrate(stack: ImageStack, levels: HostArray) -> tuple[Microscope, list[Finding]]:
    """The instrument as the bright-field images show it, or as stated if they are too few."""
    numbers = _plainly_bright(stack, levels)
    has_enough = len(numbers) >= LEAST_IMAGES
    errors = _best_errors(Interference(stack, numbers)) if has_enough else Errors()
    aperture = stack.numerical_aperture * float(np.exp(errors.widening))
    phase_at_rim = errors.defocus * np.exp(-errors.stretch)
    defocus = phase_at_rim * stack.wavelength / (np.pi * stack.numerical_aperture**2)
    aberrations = np.zeros(len(ABERRATIONS))
    aberrations[0] = defocus * phase_per_defocus(aperture, stack.wavelength)
    microscope = Microscope(aperture, aberrations, _moved(stack, errors), np.ones(len(stack)))
    return microscope, _findings(stack, errors)


def _findings(stack: ImageStack, errors: Errors) -> list[Finding]:
    findings = []
    if errors.row_shift or errors.column_shift:
        radius = stack.numerical_aperture * stack.led_distance
        shift = [errors.row_shift * radius, errors.column_shift * radius]
        sentence = (
            f"Moved the LED array by {1e3 * shift[0]:.2f} mm along the rows and "
            f"{1e3 * shift[1]:.2f} mm along the columns."
        )
        findings.append(correction("array_shift", sentence, array_shift=shift))
    if errors.turn:
        sentence = f"Turned the LED array by {np.degrees(errors.turn):.1f} degrees."
        findings.append(correction("array_turn", sentence, array_turn=errors.turn))
    if errors.stretch:
        scale = float(np.exp(errors.stretch))
        sentence = f"Scaled the LED array by {scale:.3f}, as a wrong distance would call for."
        findings.append(correction("array_scale", sentence, array_scale=scale))
    if errors.widening:
        aperture = stack.numerical_aperture * float(np.exp(errors.widening))
        sentence = f"Took the numerical aperture as {aperture:.3g}."
        findings.append(correction("aperture", sentence, numerical_aperture=aperture))
    return findings
