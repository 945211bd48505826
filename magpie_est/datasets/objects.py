"""Procedural test objects."""

import numpy as np
from scipy.ndimage import gaussian_filter

from ..arrays import HostArray, Shape


def _dead_leaves(shape: Shape, rng: np.random.Generator) -> HostArray:
    """Overlapping discs of all sizes, in [0, 1]: sharp edges with the spectrum of a photograph."""
    size = max(shape)
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    image = np.full(shape, 0.5)
    for radius in np.sort(size * 0.25 / np.sqrt(1 + 400 * rng.random(500) ** 2))[::-1]:
        row, column = rng.random(2) * shape
        top, left = max(int(row - radius), 0), max(int(column - radius), 0)
        box = np.s_[top : int(row + radius) + 2, left : int(column + radius) + 2]
        down, across = rows[box[0]] - row, columns[:, box[1]] - column
        shade = rng.random() + 0.15 * (rng.normal() * down + rng.normal() * across) / radius
        image[box] = np.where(np.hypot(down, across) < radius, shade, image[box])
    grain = gaussian_filter(rng.normal(size=shape), 1.0)
    return np.clip(gaussian_filter(image, 0.6) + 0.08 * grain, 0, 1)


def photo_object(shape: Shape = (512, 512), *, random_state: int | None = 0) -> HostArray:
    """Two unrelated photograph-like images, as magnitude in [0.2, 1] and phase in [0, pi/2]."""
    rng = np.random.default_rng(random_state)
    magnitude, phase = 0.2 + 0.8 * _dead_leaves(shape, rng), np.pi / 2 * _dead_leaves(shape, rng)
    return (magnitude * np.exp(1j * phase)).astype(np.complex64)


def circuit_object(shape: Shape = (512, 512), *, random_state: int | None = 0) -> HostArray:
    """Crossing layers of wires that absorb and retard, inside an empty margin."""
    rng = np.random.default_rng(random_state)
    chip = np.zeros((max(1, shape[0] * 5 // 8), max(1, shape[1] * 5 // 8)))
    for layer, pitch in ((chip, 5), (chip.T, 7), (chip, 17), (chip.T, 29)):
        for track in range(0, len(layer), pitch):
            ends = np.sort(rng.integers(0, layer.shape[1] + 1, 2 * max(2, 60 // pitch)))
            for start, stop in ends.reshape(-1, 2):
                layer[track : track + pitch // 2, start:stop] += 0.25
    margins = [((n - m) // 2, n - m - (n - m) // 2) for n, m in zip(shape, chip.shape, strict=True)]
    thickness = gaussian_filter(np.pad(chip, margins), 0.6)
    return np.exp((-0.5 - 1.0j) * thickness).astype(np.complex64)
