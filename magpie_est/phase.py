"""The phase of an image as people want to see it: without its ramp, and without jumps of 2 pi."""

import numpy as np

from .arrays import HostArray
from .metrics import remove_phase_ramp
from .physics.unwrapping import share_torn, unwrapped


def binned(x: HostArray, factor: int) -> HostArray:
    height, width = np.array(x.shape) // factor
    return (
        x[: height * factor, : width * factor].reshape(height, factor, width, factor).mean((1, 3))
    )


def for_display(
    image: HostArray, lit: HostArray, *, remove_ramp: bool, unwrap: bool, binning: int = 1
) -> tuple[HostArray, list[str]]:
    """The phase, and what was done to it."""
    if remove_ramp:
        image = remove_phase_ramp(image, lit)
    image, lit = binned(image, binning), binned(lit, binning) > 0
    # The global phase is arbitrary; centring it keeps the picture from wrapping.
    image = image * np.exp(-1j * np.angle(image[lit].sum()))
    phase, done = np.angle(image), ["ramp removed"] * remove_ramp
    if unwrap and share_torn(phase, lit):
        whole = unwrapped(image, lit)
        if not whole.is_safe:
            return phase, [*done, "not safe to unwrap"]
        if (np.abs(whole.phase - phase)[lit] > np.pi).any():
            return whole.phase, [*done, "unwrapped"]
    return phase, done
