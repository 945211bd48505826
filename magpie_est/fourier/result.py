"""What a reconstruction found."""

from dataclasses import dataclass

from ..arrays import HostArray
from ..report import Report


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The specimen, the instrument as it was found, and a verdict. Lengths are in metres.

    Attributes
    ----------
    specimen_ : complex ndarray of shape (k h, k w)
        The transmission over the field of the images, on pixels that are k times finer. The
        whole number k follows from the LEDs' reach. An image's pixel (i, j) lies at (k i, k j).
        A magnitude of 1 is the mean of a bright-field image. The phase's constant and ramp,
        which the images leave open, are taken off.
    pixel_size_ : float
        That of `specimen_`.
    pupil_ : complex ndarray
        The objective's transfer function, with frequency zero at the middle. Along each axis
        it spans the frequencies of the images' pixels.
    defocus_ : float
        From the specimen to the plane in focus. Positive is towards the objective.
    aberrations_ : dict
        The rms phase, in radians, of each of Zernike's polynomials in the pupil, by its name.
    leds_ : ndarray of shape (N, 2)
        The LEDs' corrected places.
    brightness_ : ndarray of shape (N,)
        Each LED's brightness times its image's exposure, over the median of that in the bright
        field. It is NaN for an image that was left out.
    report_ : Report
    """

    specimen_: HostArray
    pixel_size_: float
    pupil_: HostArray
    defocus_: float
    aberrations_: dict[str, float]
    leds_: HostArray
    brightness_: HostArray
    report_: Report

    def __repr__(self) -> str:
        return f"Result(specimen={self.specimen_.shape}, verdict={self.report_.verdict!r})"
