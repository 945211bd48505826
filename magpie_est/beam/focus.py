"""Where a beam is narrowest, and how narrow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..arrays import HostArray, on_their_device
from ..estimators import Retriever
from ..estimators.fitted import state_of
from ..scan.geometry import length_in_words
from .profile import Profile
from .rays import rays_of
from .wave import Beam, on_turned_axes

N_PLANES = 81  # that are searched
REACH = 3.0  # on each side, in distances over which the beam spreads by its own width
PRECISION = 1e-3  # of the distance between two planes
DEFOCUSED = math.sqrt(2)  # times the least width, at the ends of the depth of focus

Pair = tuple[float, float]


@dataclass(frozen=True)
class Focus:
    """What `find_focus` returns. Print it to read it.

    Lengths are in metres. A pair has the value for the beam's width down the image, and then that
    for its width across.

    Attributes
    ----------
    place : (float, float)
        From the sample to the focus; positive is downstream. It is minus the probe's defocus.
    width : (float, float)
        There, the full width at half maximum of the intensity summed over the other direction.
    depth : (float, float)
        The length of beam that is at most the root of 2 times as wide as the focus. This goes by
        the profile's squared integral over the integral of its square, and not by `width`.
    astigmatism : float
        The distance between the two line foci of the beam's rays, in whatever directions they lie.
    astigmatism_degrees : float
        The direction in which the upstream one is narrow, from across towards down.
    mode_shares : tuple of float
        The share of the power in each orthogonal mode, strongest first.
    """

    place: Pair
    width: Pair
    depth: Pair
    astigmatism: float
    astigmatism_degrees: float
    mode_shares: tuple[float, ...]

    def lines(self) -> list[tuple[str, str]]:
        """Each statement with its label."""
        lines = []
        for axis, direction in enumerate(("down", "across")):
            place = length_in_words(abs(self.place[axis]))
            side = "downstream" if self.place[axis] > 0 else "upstream"
            width, depth = length_in_words(self.width[axis]), length_in_words(self.depth[axis])
            statement = f"{place} {side} of the sample, {width} wide and {depth} deep"
            lines.append((f"Focus {direction}", statement))
        degrees = round(self.astigmatism_degrees)
        lines.append(("Astigmatism", f"{length_in_words(self.astigmatism)} at {degrees} degrees"))
        lines.append(("Modes", ", ".join(f"{share:.1%}" for share in self.mode_shares)))
        return lines

    def __str__(self) -> str:
        return "\n".join(f"{label + ':':14}{statement}" for label, statement in self.lines())


def beam_of(source: Retriever | Beam, degrees: float) -> Beam:
    """A `Beam` or a fit's probe, on the axes along which it is to be measured."""
    if not math.isfinite(degrees):
        raise ValueError(f"degrees must be an angle; got {degrees!r}.")
    if isinstance(source, Beam):
        return on_turned_axes(source, degrees)
    if not isinstance(source, Retriever):
        raise TypeError(
            f"source must be a fitted estimator or a Beam; got {type(source).__name__}. Open a "
            "file with load_result, and give an array to Beam."
        )
    geometry = state_of(source).geometry
    if geometry and geometry.near_field and geometry.focus_distance is None:
        raise ValueError(
            "This near-field beam is parallel, so it has no focus. If it is a cone beam, fit with "
            "focus_distance."
        )
    return on_turned_axes(Beam.from_result(source), degrees)


def _depth(places: HostArray, widths: HostArray, least_width: float) -> float:
    """The length of the stretch around the narrowest plane that counts as in focus."""
    limit, narrowest = DEFOCUSED * least_width, int(widths.argmin())
    ends = []
    for outwards in (np.s_[narrowest::-1], np.s_[narrowest:]):
        growing = np.maximum.accumulate(widths[outwards])
        ends.append(np.interp(limit, growing, places[outwards]))
    return float(ends[1] - ends[0])


def _waist(profile: Profile, guess: float, divergence: float) -> tuple[float, float, float]:
    """The place, the full width and the depth of the focus that lies about `guess`."""
    reach = REACH * profile.effective_width(guess) / divergence
    places, step = np.linspace(guess - reach, guess + reach, N_PLANES, retstep=True)
    widths = np.array([profile.effective_width(place) for place in places])
    nearest = places[widths.argmin()]
    best = optimize.minimize_scalar(
        lambda steps: profile.effective_width(nearest + steps * step),
        bounds=(-1, 1),
        options={"xatol": PRECISION},
    )
    place = float(nearest + best.x * step)
    return place, profile.full_width(place), _depth(places, widths, best.fun)


@on_their_device
def find_focus(source: Retriever | Beam, *, degrees: float = 0.0) -> Focus:
    """The place, the width and the depth of a probe's focus, down the image and across it.

    The focus in one direction is the plane in which the intensity of all the modes, summed over
    the other direction, is most concentrated.

    Parameters
    ----------
    source : fitted estimator or Beam
        A fit needs a wavelength and a pixel size.
    degrees : float, default 0
        Turn both directions by this angle, from across towards down.

    Returns
    -------
    Focus

    Examples
    --------
    >>> from magpie_est.probes import zone_plate
    >>> beam = Beam(zone_plate(defocus=300e-6), pixel_size=20e-9, wavelength=1.4e-10)
    >>> [round(1e6 * place, -1) for place in find_focus(beam).place]
    [-300.0, -300.0]
    """
    beam = beam_of(source, degrees)
    rays = rays_of(beam.modes, beam.pixel_size, beam.wavelength)
    down, across = (
        _waist(Profile(beam, rays, axis), beam.place + rays.places[axis], rays.divergence[axis])
        for axis in (0, 1)
    )
    place, width, depth = zip(down, across, strict=True)
    return Focus(
        place=place,
        width=width,
        depth=depth,
        astigmatism=rays.astigmatism,
        astigmatism_degrees=(rays.astigmatism_degrees + degrees + 90) % 180 - 90,
        mode_shares=tuple(beam.mode_shares.tolist()),
    )
