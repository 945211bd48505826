"""A small simulated experiment, to which tests add faults, and the error of its image."""

import numpy as np
from scipy import ndimage

from magpie_est import Geometry, Scan, datasets, probes
from magpie_est.metrics import image_error
from magpie_est.physics.propagation import fresnel_transfer, propagate

SIDE = 36
GEOMETRY = Geometry(wavelength=2e-12, pixel_size=1e-10)
METRES = GEOMETRY.pixel_size[0] ** 2 / GEOMETRY.wavelength  # per square pixel of defocus


def beam(spread=40.0, counts=4e5):
    """A round aperture, `spread` square pixels from its focus."""
    optics = {"pixel_size": 1e-10, "wavelength": 2e-12, "convergence": 4.2e-3}
    probe = probes.electron_probe((SIDE, SIDE), defocus=spread * METRES, **optics)
    return probe * np.float32(np.sqrt(counts) / SIDE / np.linalg.norm(probe))


def specimen(seed=0, strength=1.0, size=112):
    rng = np.random.default_rng(seed)
    blobs, specks = (ndimage.gaussian_filter(rng.normal(size=(size, size)), s) for s in (3.5, 1.6))
    phase = ndimage.gaussian_filter(1.0 * (blobs > 0), 0.8) + 0.15 * specks / specks.std()
    shade = 0.2 * ndimage.gaussian_filter(1.0 * (specks > specks.std()), 0.8)
    return np.exp(strength * (1j * phase - shade)).astype(np.complex64)


class Experiment:
    """Change `truth`, `true` and `beam` before `expose`, and what is stored after it."""

    def __init__(self, seed=0):
        self.rng, self.truth = np.random.default_rng(seed), specimen(seed)
        self.true = self.given = datasets.spiral_positions(130, 4.3) + 10
        self.beam, self.probe, self.frames = beam(), beam(36), None

    def intensities(self, probe=None):
        clean = datasets.simulate(self.truth, self.beam if probe is None else probe, self.true)
        return np.fft.fftshift(clean.frames, axes=(1, 2))

    def expose(self, expected=None):
        self.frames = self.rng.poisson(self.intensities() if expected is None else expected)
        return self.frames

    def thicken(self, gap=22.0):
        """Two layers, `gap` square pixels apart. Returns them."""
        layers, self.true = [specimen(seed, 0.6) for seed in (5, 6)], np.round(self.true)
        transfer, frames = fresnel_transfer((SIDE, SIDE), (1, 1), gap), []
        self.beam, self.probe, self.given = beam(28), beam(30), self.true
        for row, column in self.true.astype(int):
            first, second = (x[row : row + SIDE, column : column + SIDE] for x in layers)
            frames.append(abs(np.fft.fft2(propagate(first * self.beam, transfer) * second)) ** 2)
        self.expose(np.fft.fftshift(frames, axes=(1, 2)))
        self.truth = layers[0] * layers[1]
        return layers

    def vary(self):
        spreads = 40 + 12 * np.sin(np.linspace(0, 8, len(self.true)))
        pairs = zip(spreads, self.true, strict=True)
        frames = [datasets.simulate(self.truth, beam(s), [p]).frames[0] for s, p in pairs]
        self.expose(np.fft.fftshift(frames, axes=(1, 2)))

    def scan(self, **options):
        frames = self.expose() if self.frames is None else self.frames
        return Scan(frames, self.given, **({"probe": self.probe, "geometry": GEOMETRY} | options))

    def placed(self, model, image):
        """`image` moved onto the truth's pixels. A twin, a turn or a scale stays an error."""
        offset = model.positions_.mean(axis=0) - model.origin_ - self.true.mean(axis=0)
        return ndimage.affine_transform(image, np.eye(2), offset, self.truth.shape, mode="nearest")

    @property
    def inside(self):
        centres = self.true + SIDE / 2
        offsets = np.indices(self.truth.shape) - centres.mean(axis=0)[:, None, None]
        return np.hypot(*offsets) < 0.42 * np.ptp(centres, axis=0).min()

    def error(self, model):
        return image_error(self.placed(model, model.reconstruction_), self.truth, self.inside)
