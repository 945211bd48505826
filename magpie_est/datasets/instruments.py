"""Whole instruments, simulated without the model that fits them.

The wave is computed on a grid twice as fine and twice as wide as the reconstruction's. The detector
sees the middle of its far field, sums it over each pixel, and adds its own noise. Lengths are in
the reconstruction's pixels, and frequencies in cycles per pixel.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, spatial

from ..arrays import HostArray, to_host
from ..estimators.base import Retriever
from ..metrics import image_error
from ..probes import electron_wavelength
from ..scan import DataWarning, Geometry, Scan
from .objects import circuit_object, photo_object
from .simulation import spiral_positions

FINE = 2  # points of the simulation's grid in a pixel, and its windows in one of the fit's
MARGIN = 8  # pixels of sample around all the windows


class Truth(NamedTuple):
    """What a simulated scan was made from, on the reconstruction's pixels."""

    image: HostArray
    """The sample's transmission."""
    positions: HostArray
    """Where the windows really were in `image`."""
    probe: HostArray
    """The beam at the sample."""

    def error(self, model: Retriever, *, blur: float = 1.0, outline: float = 0.0) -> float:
        """`metrics.image_error` of a fit, where the beam's centre went.

        The image is only moved onto the truth, so a twin, a turn or a wrong scale is an error.
        Both are first blurred by `blur` pixels, and lose what is broader than `outline`, if given.
        """
        centres = self.positions + np.array(self.probe.shape[-2:]) / 2
        pixels = np.moveaxis(np.indices(self.image.shape), 0, -1)
        inside = ndimage.binary_erosion(
            spatial.Delaunay(centres).find_simplex(pixels) >= 0, None, 3
        )
        offset = (
            to_host(model.positions_).mean(axis=0) - model.origin_ - self.positions.mean(axis=0)
        )
        rows, columns = np.ogrid[: inside.shape[0], : inside.shape[1]]
        image = np.nan_to_num(to_host(model.reconstruction_))
        image = image[
            np.clip(rows + round(offset[0]), 0, image.shape[0] - 1),
            np.clip(columns + round(offset[1]), 0, image.shape[1] - 1),
        ]

        def in_band(x: HostArray) -> HostArray:
            if outline:
                broad = ndimage.gaussian_filter(x, outline)
                x = x * broad.conj() / (abs(broad) ** 2 + 1e-3 * np.mean(abs(broad) ** 2))
            return ndimage.gaussian_filter(x, blur)

        return image_error(in_band(image), in_band(self.image), inside)


# Samples: each gives a transmission on the fine grid.


def _noise(rng: np.random.Generator, side: int, width: float) -> HostArray:
    values = ndimage.gaussian_filter(rng.normal(size=(side, side)), FINE * width, mode="wrap")
    return values / values.std()


def chip(rng: np.random.Generator, side: int) -> HostArray:
    """Wires on several layers, which absorb and retard X-rays."""
    whole = circuit_object((side, side), random_state=int(rng.integers(2**31)))
    middle = whole[side // 4 : side // 4 + side // 2, side // 4 : side // 4 + side // 2]
    return np.exp(ndimage.zoom(np.log(middle), side / len(middle), order=1) * rng.uniform(0.6, 1.4))


def section(rng: np.random.Generator, side: int) -> HostArray:
    """A stained slice, with edges at all scales."""
    photo = photo_object((side, side), random_state=int(rng.integers(2**31)))
    stain, thickness = (ndimage.gaussian_filter(x, FINE / 2) for x in (abs(photo), np.angle(photo)))
    return (0.5 + 0.5 * stain) * np.exp(-1j * rng.uniform(0.6, 1.3) * thickness)


def crystal(rng: np.random.Generator, side: int) -> HostArray:
    """A square lattice of heavy and light columns with vacancies. Atoms advance an electron."""
    period, columns = FINE * rng.uniform(11, 15), np.zeros((side, side))
    cells = np.indices((2 * int(side / period),) * 2).reshape(2, -1).T @ [1, 1j]
    cells = (cells - cells.mean()) * period * np.exp(1j * rng.uniform(0, np.pi))
    for site, weight in ((cells, 1.0), (cells + (cells[1] - cells[0]) * (0.5 + 0.5j), 0.45)):
        at = np.rint(np.c_[site.real, site.imag] + side / 2).astype(int)
        at = at[((at >= 0) & (at < side)).all(axis=1) & (rng.random(len(at)) > 0.05)]
        columns[*at.T] = weight
    phase = ndimage.gaussian_filter(columns, period / 10)
    return np.exp(1j * rng.uniform(0.3, 0.6) * phase / phase.max())


def vesicles(rng: np.random.Generator, side: int) -> HostArray:
    """Faint shells and dense markers in ice."""
    shells = np.exp(-((_noise(rng, side, 7) - 0.8) ** 2) / 0.05)
    markers = np.maximum(_noise(rng, side, 2.5) - 1.6, 0)
    return np.exp(1j * (0.15 * shells + 0.4 * markers))


# Optics: each gives the beam on the fine grid, for frames `size` pixels across.


def _polar(size: int) -> HostArray:
    f = fft.fftfreq(FINE**2 * size, 1 / FINE)
    return f[:, None] + 1j * f


def _rim(distance: HostArray, width: float) -> HostArray:
    return np.clip(0.5 - distance / width, 0, 1)


def lens(
    size: int, aperture: float, radius: float, *, stop: float = 0, flaws: HostArray | None = None
) -> HostArray:
    """A round pupil, defocused to `radius`. `flaws` are astigmatism and coma, in radians."""
    w = _polar(size) / aperture
    pupil = _rim(abs(w) - 1, 1.5 / size / aperture)
    if stop:
        pupil = pupil * _rim(stop - abs(w), 1.5 / size / aperture)
    phase = -np.pi * radius * aperture * abs(w) ** 2
    if flaws is not None:
        phase = phase + np.real(flaws[0] * w**2 + flaws[1] * w * abs(w) ** 2)
    return fft.fftshift(fft.ifft2(pupil * np.exp(1j * phase)))


def carried(wave: HostArray, spread: float) -> HostArray:
    """The wave downstream. `spread` is the wavelength times the distance."""
    transfer = np.exp(-1j * np.pi * spread * abs(_polar(len(wave) // FINE**2)) ** 2)
    return fft.ifft2(fft.fft2(wave) * transfer)


def _hole(size: int, radius: float) -> HostArray:
    return _rim(np.hypot(*(np.indices((FINE**2 * size,) * 2) / FINE - size)) - radius, 1)


@dataclass(frozen=True)
class Instrument:
    """A beam, a scan, a sample and a detector. `dataclasses.replace` makes another."""

    beam: HostArray
    positions: HostArray  # as they are asked of the stage
    sample: Callable[[np.random.Generator, int], HostArray]
    photons: float  # in a frame
    gain: float = 0.0  # of a camera; 0 is a counting detector
    read_noise: float = 0.0  # in photons
    stage_error: float = 0.1  # rms
    turn: float = 0.0  # radians from the stage's axes to the detector's, which the file lacks
    shake: HostArray = field(default_factory=lambda: np.zeros((1, 2)))  # within an exposure
    geometry: Geometry | None = None

    def record(self, rng: np.random.Generator) -> tuple[Scan, Truth]:
        size, wide = len(self.beam) // FINE**2, len(self.beam)
        turn = np.array(
            [[np.cos(self.turn), np.sin(self.turn)], [-np.sin(self.turn), np.cos(self.turn)]]
        )
        true = self.positions @ turn + rng.normal(0, self.stage_error, self.positions.shape)
        corners = np.rint(FINE * (true - true.min(axis=0) + MARGIN)).astype(int)
        side = 2 * FINE * fft.next_fast_len((corners.max() + wide) // (2 * FINE) + MARGIN)
        sample, beam = self.sample(rng, side).astype(np.complex64), self.beam.astype(np.complex64)
        geometry, seen = self.geometry, slice(size, 3 * size)

        def frame(wave: HostArray) -> HostArray:
            if geometry and geometry.near_field:
                assert geometry.wavelength and geometry.distance
                spread = geometry.wavelength * geometry.distance / geometry.detector_pixel[0] ** 2
                whole = abs(carried(wave, spread)) ** 2
            else:
                whole = fft.fftshift(abs(fft.fft2(wave)) ** 2)
            return whole[seen, seen].reshape(size, FINE, size, FINE).sum(axis=(1, 3))

        moves = np.rint(FINE * self.shake).astype(int)
        windows = np.lib.stride_tricks.sliding_window_view(sample, beam.shape)
        expected = np.array(
            [np.mean([frame(beam * windows[*at]) for at in c + moves], 0) for c in corners]
        )
        frames = rng.poisson(expected * (self.photons / frame(beam).sum())).astype(np.int32)
        if self.gain:
            frames = (self.gain * (frames + rng.normal(0, self.read_noise, frames.shape))).astype(
                "f4"
            )
        probe = coarse(beam)[size // 2 : size // 2 + size, size // 2 : size // 2 + size]
        if not (geometry and geometry.near_field):  # a pixel's middle is a quarter off the axis
            probe = probe * np.exp(-0.5j * np.pi * np.add.outer(*[np.arange(size) / size] * 2))
        truth = Truth(coarse(sample), corners / FINE + size // 2, probe.astype(np.complex64))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # a camera's noise is negative too
            return Scan(frames, self.positions, dc="center", geometry=geometry), truth


def coarse(fine: HostArray) -> HostArray:
    """On the reconstruction's pixels, without what they cannot hold."""
    kept = np.rint(fft.fftfreq(len(fine) // FINE, FINE / len(fine))).astype(int)
    return fft.ifft2(fft.fft2(fine)[np.ix_(kept, kept)]) / FINE**2


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _flaws(rng: np.random.Generator) -> HostArray:
    return rng.normal(0, 0.4, (2, 2)) @ [1, 1j]


def _raster(count: int, step: float) -> HostArray:
    return step * np.indices((count, count)).reshape(2, -1).T


def _zone_plate(rng: np.random.Generator, size: int) -> Instrument:
    radius = size * rng.uniform(0.14, 0.22)
    beam = lens(
        size, rng.uniform(0.14, 0.24), radius * rng.choice([-1, 1]), stop=0.3, flaws=_flaws(rng)
    )
    positions = spiral_positions(160, radius * rng.uniform(0.4, 0.55))
    return Instrument(
        beam, positions, chip if rng.random() < 0.5 else section, _between(rng, 5e5, 1e7)
    )


def _pinhole(rng: np.random.Generator, size: int) -> Instrument:
    radius = size * rng.uniform(0.15, 0.22)
    beam = carried(_hole(size, radius), radius**2 * rng.uniform(0.1, 0.4))
    positions, photons = (
        spiral_positions(160, radius * rng.uniform(0.35, 0.5)),
        _between(rng, 3e6, 5e7),
    )
    return Instrument(beam, positions, section, photons, _between(rng, 0.1, 10), rng.uniform(1, 6))


def _speckle(rng: np.random.Generator, size: int) -> Instrument:
    rough = np.exp(1j * rng.uniform(1.2, 2.2) * _noise(rng, FINE**2 * size, rng.uniform(2.5, 4)))
    beam = carried(
        _hole(size, radius := size * rng.uniform(0.17, 0.22)) * rough, rng.uniform(10, 30)
    )
    positions = spiral_positions(160, radius * rng.uniform(0.35, 0.5))
    return replace(_pinhole(rng, size), beam=beam, positions=positions, stage_error=0.4)


def _near_field(rng: np.random.Generator, size: int) -> Instrument:
    beam = carried(np.exp(0.7j * _noise(rng, FINE**2 * size, 2.5)), 30) * _hole(size, 0.8 * size)
    distance = rng.uniform(0.1, 0.3)
    geometry = Geometry(wavelength=1e-10, distance=distance, detector_pixel=1e-6, near_field=True)
    photons = size**2 * _between(rng, 2e3, 2e4)
    return Instrument(beam, spiral_positions(40, size / 8), chip, photons, geometry=geometry)


def _microscope(rng: np.random.Generator, size: int, radius: float, step: float) -> Instrument:
    beam = lens(size, rng.uniform(0.15, 0.22), radius * rng.choice([-1, 1]), flaws=_flaws(rng))
    geometry = Geometry(wavelength=electron_wavelength(200e3), pixel_size=2e-11)
    electrons, turn = _between(rng, 2e4, 1e5), rng.uniform(-np.pi, np.pi)
    return Instrument(beam, _raster(26, step), crystal, electrons, turn=turn, geometry=geometry)


def _atoms(rng: np.random.Generator, size: int) -> Instrument:
    return _microscope(rng, size, rng.uniform(0, 0.15 * size), rng.uniform(1.6, 2.2))


def _frozen(rng: np.random.Generator, size: int) -> Instrument:
    radius = size * rng.uniform(0.17, 0.22)
    microscope = _microscope(rng, size, radius, radius * rng.uniform(0.2, 0.3))
    return replace(microscope, sample=vesicles, photons=_between(rng, 1e4, 3e4))


KINDS = {
    "zone_plate": _zone_plate,
    "pinhole": _pinhole,
    "speckle": _speckle,
    "near_field": _near_field,
    "atoms": _atoms,
    "frozen": _frozen,
}


def make_instrument_scan(
    kind: str = "zone_plate", *, frame_size: int = 64, random_state: int | None = None
) -> tuple[Scan, Truth]:
    """A scan as an instrument drawn at random would store it: with no probe, and not calibrated.

    Parameters
    ----------
    kind : {"zone_plate", "pinhole", "speckle", "near_field", "atoms", "frozen"}
        X-rays on a counting detector; light through a pinhole, or a diffuser too, on a camera;
        X-rays in the near field; and electrons on a crystal or on ice, with the scan turned.
    frame_size : int, default 64
        An even number, at least 32.
    random_state : int, optional

    Returns
    -------
    scan : Scan
    truth : named tuple
        Of `image`, `positions` and `probe`. Its ``error(model)`` is that of a fit: 0 is perfect,
        under 0.15 is right, and 1 is no better than a blank.
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}; got {kind!r}.")
    if frame_size < 32 or frame_size % 2:
        raise ValueError(f"frame_size must be even and at least 32; got {frame_size}.")
    rng = np.random.default_rng(random_state)
    return KINDS[kind](rng, frame_size).record(rng)
