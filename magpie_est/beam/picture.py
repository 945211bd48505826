"""A picture of a beam's caustic, its focus and its pupil."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from scipy import fft

from ..arrays import HostArray, on_their_device
from ..estimators import Retriever
from ..physics.probe_refinement import centroid, orthogonalize
from ..physics.projection import intensity
from ..physics.unwrapping import unwrapped
from ..scan.geometry import unit_for
from .focus import Focus, beam_of, find_focus
from .profile import PADDING, Profile
from .rays import BRIGHT, Rays, angles_of, rays_of
from .wave import Beam, fresnel_factor

N_PLANES = 201
DEPTHS = 2.5  # of focus, that the caustic shows beyond each focus
FAR_SAMPLE = 8.0  # times that stretch; a sample further away would leave the focus a speck
SPOT_WIDTHS = 4.0  # that are shown on each side of the focal spot
SPOT_POINTS = 161
DIRECTIONS = "Down", "Across"


def _planes(beam: Beam, rays: Rays, focus: Focus) -> HostArray:
    """Places around both foci, and as far as the sample if that is near."""
    margin = DEPTHS * max(focus.depth)
    first, last = min(focus.place) - margin, max(focus.place) + margin
    distance = abs(first + last) / 2
    windows = PADDING * np.multiply(beam.modes.shape[1:], beam.pixel_size)
    fits_at_sample = (2 * distance * rays.widest < windows).all()  # or else it would wrap around
    if fits_at_sample and distance < FAR_SAMPLE * (last - first):
        first, last = min(first, -margin / 4), max(last, margin / 4)
    return np.linspace(first, last, N_PLANES)


def _draw_caustic(ax: Axes, beam: Beam, rays: Rays, focus: Focus, axis: int) -> None:
    profile, places = Profile(beam, rays, axis), _planes(beam, rays, focus)
    light = np.array([profile.at(place) for place in places]).T
    spread = np.abs(places - focus.place[axis]).max() * rays.widest[axis]
    reach = min(spread + 2 * focus.width[axis], profile.length / 2)
    z_unit, z_size = unit_for(np.abs(places).max() / 3)
    unit, size = unit_for(reach / 3)
    half = profile.length / 2 / size
    extent = places[0] / z_size, places[-1] / z_size, half, -half
    ax.imshow(light, extent=extent, aspect="auto", cmap="magma", norm=PowerNorm(0.5, 0))
    for place, style, label in ((focus.place[axis], "--", "Focus"), (0.0, "-", "Sample")):
        if places[0] <= place <= places[-1]:
            ax.axvline(place / z_size, color="white", linestyle=style, linewidth=0.8, label=label)
    ax.legend(loc="upper right", fontsize="small", facecolor="black", labelcolor="white")
    ax.set(xlabel=f"Downstream of the sample ({z_unit})", ylabel=f"{DIRECTIONS[axis]} ({unit})")
    ax.set(ylim=(reach / size, -reach / size), title=f"Caustic, {DIRECTIONS[axis].lower()}")


def _pupil_at(beam: Beam, rays: Rays, place: float) -> tuple[HostArray, list[HostArray]]:
    """The orthogonal modes' spectra about the beam's axis in a plane, and their angles from it."""
    modes = orthogonalize(beam.modes)
    angles = angles_of(modes.shape[1:], beam.pixel_size, beam.wavelength)
    centre = centroid(modes) * beam.pixel_size
    factors, from_axis = [], []
    for along, mean, offset in zip(angles, rays.direction, centre, strict=True):
        to_corner = np.exp(2j * np.pi * along * offset / beam.wavelength)
        factors.append(
            to_corner * fresnel_factor(along - mean, place - beam.place, beam.wavelength)
        )
        from_axis.append(fft.fftshift(along - mean))
    return fft.fftshift(fft.fft2(modes) * np.outer(*factors), axes=(1, 2)), from_axis


def _draw_spot(
    ax: Axes, pupil: HostArray, angles: list[HostArray], beam: Beam, reach: float
) -> None:
    reach = min(reach, *np.multiply(pupil.shape[1:], beam.pixel_size) / 2)
    points = np.linspace(-reach, reach, SPOT_POINTS)
    down, across = (np.exp(2j * np.pi * np.outer(points, x) / beam.wavelength) for x in angles)
    unit, size = unit_for(reach / 3)
    extent: Any = np.array([-1, 1, 1, -1]) * reach / size
    ax.imshow(intensity(down @ pupil @ across.T), extent=extent, cmap="magma", vmin=0)
    ax.set(xlabel=f"Across ({unit})", ylabel=f"Down ({unit})", title="Midway between the foci")


def _draw_pupil(axes: list[Axes], pupil: HostArray, angles: list[HostArray], rays: Rays) -> None:
    light = intensity(pupil)
    is_bright = light > BRIGHT * np.average(light, weights=light)
    phase = unwrapped(pupil[0], is_bright).phase
    phase = np.ma.masked_array(phase - np.median(phase[is_bright]), ~is_bright)
    limit = max(np.percentile(np.abs(phase.compressed()), 98), 0.1)
    down, across = (1e3 * x for x in angles)
    axes[0].pcolormesh(across, down, light, cmap="magma", vmin=0, rasterized=True)
    mesh = axes[1].pcolormesh(across, down, phase, cmap="RdBu_r", rasterized=True)
    mesh.set_clim(-limit, limit)
    axes[1].figure.colorbar(mesh, shrink=0.8)
    reach = 1.2e3 * rays.widest.max()
    for ax, title in zip(axes, ("Pupil", "First mode's wavefront (rad)"), strict=True):
        ax.set(xlim=(-reach, reach), ylim=(reach, -reach), aspect=1, title=title)
        ax.set(xlabel="Across (mrad)", ylabel="Down (mrad)")


@on_their_device
def plot_beam(source: Retriever | Beam, *, degrees: float = 0.0, title: str = "") -> Figure:
    """A probe's caustic in both directions, its focal spot and its pupil, without a display.

    The caustics show the root of the intensity. The wavefront is that for the plane midway between
    the two foci, so any astigmatism stays in it.

    Parameters
    ----------
    source : fitted estimator or Beam
    degrees : float, default 0
        As in `magpie_est.find_focus`.
    title : str, optional

    Returns
    -------
    Figure
    """
    beam, focus = beam_of(source, degrees), find_focus(source, degrees=degrees)
    rays = rays_of(beam.modes, beam.pixel_size, beam.wavelength)
    figure = Figure(figsize=(11, 9.5), layout="constrained")
    panels = figure.subplot_mosaic("DDD;AAA;SPW", height_ratios=[1, 1, 1.4])
    for axis, name in enumerate("DA"):
        _draw_caustic(panels[name], beam, rays, focus, axis)
    pupil, angles = _pupil_at(beam, rays, float(np.mean(focus.place)))
    reach = SPOT_WIDTHS * max(focus.width) + focus.astigmatism / 2 * rays.widest.max()
    _draw_spot(panels["S"], pupil, angles, beam, reach)
    _draw_pupil([panels["P"], panels["W"]], pupil, angles, rays)
    figure.suptitle(title, parse_math=False)
    figure.supxlabel(str(focus), x=0.02, ha="left", family="monospace", size="medium")
    return figure
