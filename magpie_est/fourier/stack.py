"""The images of an LED microscope, and what is known of the instrument."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from ..arrays import HostArray, to_host
from ..scan.canvas import MAX_OBJECT_PIXELS

LEAST_IMAGES = 5
LEAST_SIDE = 16  # pixels
LEAST_PUPIL_RADIUS = 3.0  # pixels of an image's spectrum


@dataclass(frozen=True, eq=False, repr=False)
class ImageStack:
    """One image for each LED, with the LEDs' places and the optics. Lengths are in metres.

    Parameters
    ----------
    images : array of shape (N, h, w)
        Intensities, with the camera's dark level subtracted. The dark-field images may have
        another exposure than the bright-field ones. Negative values count as 0.
    leds : array of shape (N, 2)
        Each LED's place in the plane of the array, from the point under the middle of the images,
        along the images' (rows, columns).
    led_distance : float
        From the array to the specimen.
    wavelength : float
    numerical_aperture : float
        That of the objective.
    pixel_size : float
        At the specimen: the camera's pixel over the magnification.
    """

    images: HostArray
    leds: HostArray
    _: KW_ONLY
    led_distance: float
    wavelength: float
    numerical_aperture: float
    pixel_size: float

    def __post_init__(self) -> None:
        for name in ("led_distance", "wavelength", "numerical_aperture", "pixel_size"):
            object.__setattr__(self, name, _positive(name, getattr(self, name)))
        object.__setattr__(self, "images", _checked_images(self.images))
        object.__setattr__(self, "leds", _checked_leds(self.leds, len(self.images)))
        _check_sampling(self)

    def __len__(self) -> int:
        return len(self.images)

    def __repr__(self) -> str:
        return f"ImageStack(images={self.images.shape}, NA={self.numerical_aperture:g})"


def directions(leds: HostArray, distance: float) -> HostArray:
    """The sines of the angles at which each LED's light travels, along rows and columns."""
    paths = np.sqrt((leds**2).sum(axis=1, keepdims=True) + distance**2)
    return -leds / paths


def tilts(leds: HostArray, distance: float) -> HostArray:
    """The sine of the angle between each LED's light and the optical axis."""
    return np.linalg.norm(directions(leds, distance), axis=1)


def _positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def _real_array(name: str, values: object) -> HostArray:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values, but a stack has no mask. Fill them in first.")
    array = np.asarray(to_host(values))
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers; got {array.dtype}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Replace those values, or leave them out.")
    return array


def _checked_images(values: object) -> HostArray:
    images = _real_array("images", values)
    if images.ndim != 3 or len(images) < LEAST_IMAGES or min(images.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"images must have shape (N, h, w), with at least {LEAST_IMAGES} images of "
            f"{LEAST_SIDE} x {LEAST_SIDE} pixels; got {images.shape}."
        )
    if images.max() <= 0:
        raise ValueError("images holds no light. Check that the dark level is not too high.")
    return np.maximum(images, 0, dtype=np.float32)


def _checked_leds(values: object, count: int) -> HostArray:
    leds = _real_array("leds", values).astype(float)
    if leds.shape != (count, 2):
        raise ValueError(
            f"leds must have shape ({count}, 2), with a place for each image; got {leds.shape}."
        )
    return leds


def _check_sampling(stack: ImageStack) -> None:
    """Refuse optics that the model cannot hold, which mostly come of a wrong unit."""
    aperture = stack.numerical_aperture
    pixels_per_sine = np.array(stack.images.shape[1:]) * stack.pixel_size / stack.wavelength
    pupil_radius = aperture * pixels_per_sine.min()
    if aperture >= 1:
        raise ValueError(
            f"numerical_aperture must be below 1; got {aperture:g}. Under immersion, divide it "
            "and the wavelength by the refractive index."
        )
    largest_pixel = stack.wavelength / (2 * aperture)
    if stack.pixel_size > largest_pixel:
        raise ValueError(
            f"pixel_size is {stack.pixel_size:.3g} m, but this objective needs at most "
            f"{largest_pixel:.3g} m. It is the camera's pixel over the magnification, in metres."
        )
    if pupil_radius < LEAST_PUPIL_RADIUS:
        raise ValueError(
            f"The images hold only {2 * pupil_radius:.2g} resolved points across. "
            "Check that wavelength and pixel_size are in metres, or use larger images."
        )
    span = np.ptp(directions(stack.leds, stack.led_distance), axis=0) * pixels_per_sine
    if span.max() < 1:
        raise ValueError(
            "The LEDs all light the specimen from one direction. Check that leds and "
            "led_distance are in metres."
        )
    if tilts(stack.leds, stack.led_distance).min() > aperture:
        raise ValueError(
            "No LED shines into the objective, so there is no bright-field image to start from. "
            "Check that leds are in metres, and measured from the optical axis."
        )
    if np.prod(span + stack.images.shape[1:]) > MAX_OBJECT_PIXELS:
        raise ValueError("The specimen would have too many pixels. Cut the images into tiles.")
