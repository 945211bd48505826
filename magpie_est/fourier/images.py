"""What the images show by themselves: the camera's dark level, and which of them are bright."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import HostArray
from ..report import Finding, correction
from .microscope import Microscope
from .stack import ImageStack, tilts

DARKEST_SHARE = 0.1  # of the images
FLOOR_QUANTILE = 0.1  # of their pixels
MOSTLY_FLOOR = 0.5  # of their mean; for speckle with no floor that quantile is a tenth of it
CLEARLY_DARK = 1.5  # a tilt, over the aperture
NEAREST = 5  # the LEDs nearest to the axis, which set the level of the bright field
NEAR_RIM = 0.08  # of the aperture, on either side
# In pixels of an image's spectrum. Between them the model's soft rim passes a part of the light.
INSIDE_RIM, OUTSIDE_RIM = 1.0, 1.8
LEAST_BRIGHT = 3  # images
FULLY_LIT, UNLIT = 0.7, 0.1  # of the bright field's level


class Sorting(NamedTuple):
    """The numbers of the images of each kind."""

    bright: HostArray
    dark: HostArray
    left_out: HostArray


def subtract_dark_level(stack: ImageStack) -> tuple[ImageStack, list[Finding]]:
    """Take off an even floor that outweighs the light of the darkest images."""
    is_dark = tilts(stack.leds, stack.led_distance) > CLEARLY_DARK * stack.numerical_aperture
    means = stack.images.mean(axis=(1, 2))
    candidates = np.flatnonzero(is_dark & (means > 0))
    if not len(candidates):
        return stack, []
    darkest = candidates[means[candidates] <= np.quantile(means[candidates], DARKEST_SHARE)]
    floor = float(np.quantile(stack.images[darkest], FLOOR_QUANTILE))
    is_dark_level = MOSTLY_FLOOR * means[darkest].mean() < floor < means.max()
    if not is_dark_level:
        return stack, []
    sentence = f"Subtracted a dark level of {floor:.3g} from every image."
    finding = correction("dark_level", sentence, dark_level=floor)
    return replace(stack, images=stack.images - floor), [finding]


def relative_levels(stack: ImageStack) -> HostArray:
    """Each image's mean, over that of a typical bright-field image."""
    means = stack.images.mean(axis=(1, 2)).astype(float)
    angles = tilts(stack.leds, stack.led_distance)
    nearest = np.argsort(angles)[:NEAREST]
    is_bright = (angles[nearest] <= stack.numerical_aperture) & (means[nearest] > 0)
    if not is_bright.any():
        raise ValueError(
            "The images of the LEDs nearest to the axis are black. Check that leds are in the "
            "order of the images, and measured from the optical axis."
        )
    return means / np.median(means[nearest[is_bright]])


def sort_images(
    stack: ImageStack, levels: HostArray, microscope: Microscope
) -> tuple[Sorting, list[Finding]]:
    """Tell the bright field from the dark, and leave out black images and those in between.

    The objective's rim cuts the light of an LED near it, differently across the field. No plane
    wave gives such an image, and its light would swamp that of the dark field.
    """
    field = min(stack.images.shape[1:]) * stack.pixel_size
    pixel = stack.wavelength / field / microscope.numerical_aperture
    angles = tilts(microscope.leds, stack.led_distance) / microscope.numerical_aperture
    is_inside, is_black = angles < 1, levels == 0
    is_as_expected = np.where(is_inside, levels > FULLY_LIT, levels < UNLIT)
    is_on_rim = (angles > 1 - INSIDE_RIM * pixel) & (angles < 1 + OUTSIDE_RIM * pixel)
    is_cut = is_on_rim | ((np.abs(angles - 1) < NEAR_RIM) & ~is_as_expected)
    if (is_inside & ~is_cut & ~is_black).sum() < LEAST_BRIGHT:  # as with a ring of LEDs on the rim
        is_cut &= ~(is_inside & (levels > UNLIT))
    if not (is_inside & ~is_cut & ~is_black).any():
        raise ValueError(
            "No image has direct light where the LEDs' places call for it. Check that leds are in "
            "the order of the images, and check numerical_aperture."
        )
    is_used = ~is_cut & ~is_black
    sorting = Sorting(
        bright=np.flatnonzero(is_used & is_inside),
        dark=np.flatnonzero(is_used & ~is_inside),
        left_out=np.flatnonzero(~is_used),
    )
    findings = []
    if is_black.any():
        findings.append(correction("black_images", f"Left out {is_black.sum()} black image(s)."))
    if (is_cut & ~is_black).any():
        count = (is_cut & ~is_black).sum()
        sentence = f"Left out {count} image(s) whose LEDs lie on the rim of the objective."
        findings.append(correction("rim_images", sentence))
    return sorting, findings
