"""A simulated LED microscope."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from ..arrays import HostArray
from ..datasets import photo_object
from .stack import ImageStack, directions

WAVELENGTH, NUMERICAL_APERTURE, PIXEL_SIZE = 520e-9, 0.1, 1.6e-6
LED_PITCH, LED_DISTANCE = 4e-3, 80e-3
FINE = 4  # pixels of the specimen along one of the camera
MARGIN = 16  # camera pixels of specimen around the field, so that the images are not periodic


class Truth(NamedTuple):
    """What `make_stack` hid from its stack."""

    specimen: HostArray
    """The complex transmission, with four pixels along each of the images'."""
    leds: HostArray
    """The true places, in metres."""
    brightness: HostArray
    """Of each LED, over the median."""


def make_stack(
    *,
    image_size: int = 64,
    leds_per_side: int = 9,
    defocus: float = 0.0,
    array_shift: tuple[float, float] = (0.0, 0.0),
    array_turn: float = 0.0,
    led_scatter: float = 0.0,
    brightness_spread: float = 0.0,
    photons: float = 1e4,
    random_state: int | None = None,
) -> tuple[ImageStack, Truth]:
    """Simulate a microscope with an objective of NA 0.1, and green LEDs 4 mm apart at 80 mm.

    Parameters
    ----------
    image_size : int, default 64
    leds_per_side : int, default 9
    defocus : float, default 0
        From the specimen to the plane in focus, in metres. Positive is towards the objective.
    array_shift : (float, float), default (0, 0)
        Of the whole array from its stated place, in metres.
    array_turn : float, default 0
        In radians, from the rows' axis towards the columns'.
    led_scatter : float, default 0
        The rms error of each LED's own place along each axis, in metres.
    brightness_spread : float, default 0
        The rms of the logarithm of the LEDs' brightness.
    photons : float, default 1e4
        In a pixel of a bright-field image of an empty slide. The noise is Poisson's.
    random_state : int, optional

    Returns
    -------
    stack : ImageStack
        It states the LEDs' places without their errors.
    truth : named tuple of ``specimen``, ``leds`` and ``brightness``
    """
    rng = np.random.default_rng(random_state)
    steps = LED_PITCH * (np.arange(leds_per_side) - (leds_per_side - 1) / 2)
    stated = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1).reshape(-1, 2)
    cosine, sine = np.cos(array_turn), np.sin(array_turn)
    leds = stated @ np.array([[cosine, sine], [-sine, cosine]]) + array_shift
    leds += rng.normal(0, led_scatter, leds.shape)
    brightness = np.exp(rng.normal(0, brightness_spread, len(leds)))
    brightness /= np.median(brightness)

    side = FINE * (image_size + 2 * MARGIN)
    specimen = photo_object((side, side), random_state=int(rng.integers(2**31)))
    images = _images(specimen, directions(leds, LED_DISTANCE), _pupil(side, defocus))
    counts = rng.poisson(photons * brightness[:, None, None] * images)
    stack = ImageStack(
        counts,
        stated,
        led_distance=LED_DISTANCE,
        wavelength=WAVELENGTH,
        numerical_aperture=NUMERICAL_APERTURE,
        pixel_size=PIXEL_SIZE,
    )
    field = slice(FINE * MARGIN, -FINE * MARGIN)
    return stack, Truth(specimen[field, field], leds, brightness)


def _pupil(side: int, defocus: float) -> HostArray:
    """The objective's transfer function, in the order of an FFT of the specimen."""
    sines = WAVELENGTH * np.fft.fftfreq(side, PIXEL_SIZE / FINE)
    squares = sines[:, None] ** 2 + sines**2
    phase = 2 * np.pi * defocus / WAVELENGTH * np.sqrt(1 - squares)
    return ((squares < NUMERICAL_APERTURE**2) * np.exp(1j * phase)).astype(np.complex64)


def _images(specimen: HostArray, sines: HostArray, pupil: HostArray) -> HostArray:
    """Light the specimen with each plane wave in real space, which the fit's model never does."""
    places = np.arange(len(specimen)) * PIXEL_SIZE / FINE
    camera = slice(FINE * MARGIN, -FINE * MARGIN, FINE)
    images = []
    for direction in sines:
        waves = np.exp(2j * np.pi / WAVELENGTH * np.outer(direction, places))
        light = np.outer(*waves.astype(np.complex64))
        field = scipy.fft.ifft2(pupil * scipy.fft.fft2(light * specimen))
        images.append(np.abs(field[camera, camera]) ** 2)
    return np.array(images)
