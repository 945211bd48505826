"""The phase of an image as people want to see it: without jumps of 2 pi, or a broad haze."""

import numpy as np
from scipy import ndimage

from .arrays import HostArray
from .physics.unwrapping import share_torn, unwrapped


def binned(x: HostArray, factor: int) -> HostArray:
    height, width = np.array(x.shape) // factor
    return (
        x[: height * factor, : width * factor].reshape(height, factor, width, factor).mean((1, 3))
    )


def without_broad_features(image: HostArray, lit: HostArray, width: float) -> HostArray:
    """The image over its own blur by a Gaussian of this rms width, at its mean magnitude."""

    def blurred(values: HostArray) -> HostArray:
        # Three box filters make a Gaussian closely enough, at a cost that is the same at any width.
        for _ in range(3):
            values = ndimage.uniform_filter(values, 2 * round(width) + 1, mode="constant")
        return values

    weights = np.maximum(blurred(lit.astype(float)), 1e-6)
    magnitude = np.abs(image)
    broad_magnitude = np.maximum(blurred(magnitude * lit) / weights, 1e-30)
    whole = unwrapped(image, lit)
    # Averaging the wave itself would fail wherever the broad phase is steep.
    broad_phase = blurred(whole.phase * lit) / weights
    if not whole.is_safe:
        broad_phase = np.angle(blurred(image * lit))
    detail = image * np.exp(-1j * broad_phase) * (magnitude[lit].mean() / broad_magnitude)
    return np.where(lit, detail, magnitude[lit].mean())


def for_display(
    image: HostArray, lit: HostArray, *, unwrap: bool, centre: bool = True
) -> tuple[HostArray, list[str]]:
    """The phase, and what was done to it. `centre` makes its mean 0, so that it seldom wraps."""
    if centre:
        image = image * np.exp(-1j * np.angle(image[lit].sum()))
    phase = np.angle(image)
    if unwrap and share_torn(phase, lit):
        whole = unwrapped(image, lit)
        if not whole.is_safe:
            return phase, ["not safe to unwrap"]
        if (np.abs(whole.phase - phase)[lit] > np.pi).any():
            return whole.phase, ["unwrapped"]
    return phase, []
