"""A porous pillar in air, as a series of scans for tomography or spectroscopy."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

from ..arrays import HostArray
from ..probes import zone_plate
from ..scan import Geometry, Scan
from ..scan.canvas import raster_positions
from .simulation import simulate

WINDOW, STEP, GRID = (32, 32), 5, (8, 15)
SHAPE = 74, 108  # pixels of a projection, which holds every window
RADIUS = 17.0  # pixels
OFF_AXIS = np.array([4.0, 3.0])  # pixels across the beam and along it, at an angle of 0
N_PORES = 40
HOLLOW = 0.8  # the share of the material that is missing at a pore's centre
EDGE = 1.5  # pixels, over which the pillar's surface is blurred
ENERGY, PIXEL_SIZE = 8000.0, 20e-9  # electronvolts, and metres at that energy
HC = 1.239841984e-6  # electronvolt metres
PHASE, DENSITY = -0.2, 0.01  # radians and optical density, of a pixel's length of the material
NOISE = 0.2  # about 100,000 photons in a frame


class PillarTruth(NamedTuple):
    """What a series of a pillar was made from."""

    phase: HostArray
    """Of each projection, on a stage that stands still. The axis is at the middle column."""
    optical_density: HostArray
    """Likewise."""
    shifts: HostArray
    """The pixels, down and across, by which the stage had moved the pillar in each scan."""
    volume: HostArray
    """The phase of each voxel at the first energy, by row, against the beam and by column."""


def _pores(rng: np.random.Generator) -> HostArray:
    """Each pore's height and its place across the beam and along it, and its rms radius."""
    places = 0.7 * RADIUS * np.sqrt(rng.random(N_PORES)) * np.exp(2j * np.pi * rng.random(N_PORES))
    heights = rng.uniform(-SHAPE[0] / 2, SHAPE[0] / 2, N_PORES)
    return np.c_[heights, places.real, places.imag, rng.uniform(1.5, 2.5, N_PORES)]


def _thickness(pores: HostArray, degrees: float, shift: HostArray, zoom: float = 1.0) -> HostArray:
    """The material along the beam, in pixels. With a `zoom`, the image's pixels are smaller."""
    rows, columns = (
        (np.arange(n) - n // 2) / zoom - moved for n, moved in zip(SHAPE, shift, strict=True)
    )
    across_beam = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    radii = np.hypot(columns[:, None] - OFF_AXIS @ across_beam, np.arange(-2 * RADIUS, 2 * RADIUS))
    solid = np.sum(1 + erf((RADIUS - radii) / EDGE), axis=1) / 2
    thickness = np.tile(solid, (SHAPE[0], 1))
    for height, *place, size in pores:
        squares = (rows[:, None] - height) ** 2 + (columns - (place + OFF_AXIS) @ across_beam) ** 2
        thickness -= HOLLOW * np.sqrt(2 * np.pi) * size * np.exp(-squares / (2 * size**2))
    return thickness


def _volume(pores: HostArray) -> HostArray:
    """The share of each voxel that is material. `_thickness` gives its exact projections."""
    rows, across = (np.arange(n) - n // 2 for n in SHAPE)
    across, along = across - OFF_AXIS[0], -across[:, None] - OFF_AXIS[1]
    solid = (1 + erf((RADIUS - np.hypot(across, along)) / EDGE)) / 2
    heights, xs, zs, sizes = pores.T[:, :, None, None]
    down = np.exp(-((rows - heights) ** 2) / (2 * sizes**2))[:, 0]
    sections = np.exp(-((across - xs) ** 2 + (along - zs) ** 2) / (2 * sizes**2))
    return solid - HOLLOW * np.tensordot(down.T, sections, 1)


def _edge(energies: HostArray) -> tuple[HostArray, HostArray]:
    """The phase and the optical density of a pixel's length, across an absorption edge."""
    detuning = (energies - ENERGY) / 40
    density = DENSITY * (2.5 + 3 / np.pi * np.arctan(detuning))
    return PHASE * (1 - 0.3 / (1 + detuning**2)), density


def make_pillar_series(
    *, angles: Any = 0.0, energies: Any = ENERGY, wobble: float = 2.0, random_state: Any = None
) -> tuple[list[Scan], PillarTruth]:
    """Small scans of a porous pillar that stands off the axis of a wobbling stage.

    Parameters
    ----------
    angles : float or array of shape (n,), default 0
        Of the stage, in degrees.
    energies : float or array of shape (n,), default 8000
        In electronvolts. The material has an absorption edge at 8000, where a pixel is 20 nm. The
        detector stands still, so the pixel shrinks as the energy rises.
    wobble : float, default 2
        The rms error of the stage in each direction, in pixels of 20 nm.
    random_state : int, optional

    Returns
    -------
    scans : list of Scan
        Each has 120 frames of 32 x 32 pixels, and its probe.
    truth : named tuple
        Of `phase` and `optical_density`, on pixels of 20 nm, the stage's `shifts`, and the
        `volume` that the phase is a projection of.
    """
    angles, energies = np.broadcast_arrays(np.atleast_1d(angles), np.atleast_1d(energies))
    if angles.ndim != 1 or not (np.abs(energies / ENERGY - 1) <= 0.02).all():
        raise ValueError("angles and energies must be 1-D, and the energies from 7840 to 8160 eV.")
    rng = np.random.default_rng(random_state)
    pores = _pores(rng)
    shifts = rng.normal(0, wobble, (len(angles), 2))
    raster = raster_positions(GRID, WINDOW, 1 - STEP / WINDOW[0])
    raster = raster - raster.mean(axis=0) + rng.uniform(-1, 1, raster.shape)
    probe = 3 * zone_plate(WINDOW, defocus=1.3e-4, roughness=0.2)
    phases, densities = _edge(energies)

    scans = []
    for k, (angle, energy) in enumerate(zip(angles, energies, strict=True)):
        zoom = energy / ENERGY
        thickness = _thickness(pores, angle, shifts[k], zoom)
        sample = np.exp((1j * phases[k] - densities[k] / 2) * thickness)
        positions = zoom * raster + np.subtract(SHAPE, WINDOW) / 2
        geometry = Geometry(wavelength=HC / energy, pixel_size=PIXEL_SIZE / zoom)
        beam = probe.astype(np.complex64)
        scans.append(
            simulate(sample, beam, positions, noise=NOISE, geometry=geometry, random_state=rng)
        )
    still = np.array([_thickness(pores, angle, np.zeros(2)) for angle in angles])
    phase, density = (x[:, None, None] * still for x in (phases, densities))
    return scans, PillarTruth(phase, density, shifts, phases[0] * _volume(pores))
