"""The physical lengths of an experiment."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Shape
from .optics import check_pair, check_point_spread, check_spectrum, surface_axes

Pair = tuple[float, float]
OPTICS = "surface_tilt", "crystal_tilt", "spectrum", "beam_offset", "point_spread", "oversampling"
UNITS = ("pm", 1e-12), ("nm", 1e-9), ("\N{MICRO SIGN}m", 1e-6), ("mm", 1e-3), ("m", 1.0)
STEEPEST = math.radians(89.9)


def unit_for(metres: float) -> tuple[str, float]:
    """The largest unit that is no longer than this, with its size."""
    return next((unit for unit in reversed(UNITS) if unit[1] <= 1.001 * metres), UNITS[0])


def length_in_words(metres: float) -> str:
    """With three digits, such as "12.5 nm"."""
    unit, size = unit_for(metres)
    return f"{metres / size:.3g} {unit}"


def positive_pair(name: str, value: Any) -> Pair:
    """One positive length, or one per axis, as (row, column)."""
    try:
        row, column = (float(x) for x in np.broadcast_to(value, 2))
    except (TypeError, ValueError):
        row = column = math.nan
    if not (0 < row < math.inf and 0 < column < math.inf):
        raise ValueError(f"{name} must be a positive length in metres; got {value!r}.")
    return row, column


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """The instrument, with lengths in metres. A plain far-field fit needs none of it.

    Parameters
    ----------
    wavelength : float, optional
        Of the beam.
    distance : float, optional
        From the sample to the detector.
    detector_pixel : float or (float, float), optional
        Pitch of the frames' pixels, as (row, column).
    pixel_size : float or (float, float), optional
        Pitch of the object's pixels. A `Scan` derives it from the three lengths above.
    near_field : bool, default False
        Whether the frames are Fresnel images and not far-field patterns.
    focus_distance : float, optional
        From the focus of a cone beam to the sample, in the near field. None is a parallel beam.
    surface_tilt : float or (float, float), optional
        Radians from the detector's axis to the normal of a flat sample, towards the rows, or
        towards the rows and the columns. In reflection it is a right angle less the grazing one.
        `pixel_size` and the positions are then lengths along the surface.
    crystal_tilt : (float, float), optional
        Radians by which the columns of a thick sample lean towards the rows and the columns.
    spectrum : array of shape (lines, 2), optional
        Each wavelength and its share. Neither the sample nor the beam may have any dispersion.
        `wavelength` is by default their mean.
    beam_offset : (float, float), default (0, 0)
        Detector pixels from the frames' middle to the axis, about which a spectrum spreads them.
    point_spread : float or array, optional
        The detector's: an rms width in pixels, a kernel with odd sides, or an MTF as rows of a
        frequency in cycles per pixel and its transfer.
    oversampling : int, default 1
        Points of the model along each side of a detector pixel. The window, and so a fitted
        probe, is that many times wider than the frames.

    Examples
    --------
    >>> cone = Geometry(
    ...     wavelength=1e-10, distance=1, detector_pixel=5e-5, near_field=True, focus_distance=0.01
    ... )
    >>> round(cone.magnification)
    101
    """

    wavelength: float | None = None
    distance: float | None = None
    detector_pixel: Any = None
    pixel_size: Any = None
    near_field: bool = False
    focus_distance: float | None = None
    surface_tilt: Any = None
    crystal_tilt: Any = None
    spectrum: Any = None
    beam_offset: Any = (0.0, 0.0)
    point_spread: Any = None
    oversampling: int = 1

    def __post_init__(self) -> None:
        for name in ("wavelength", "distance", "focus_distance", "detector_pixel", "pixel_size"):
            if (value := getattr(self, name)) is not None:
                pair = positive_pair(name, value)
                object.__setattr__(self, name, pair if "pixel" in name else pair[0])
        if self.focus_distance is not None and not self.near_field:
            raise ValueError("focus_distance applies to the near field only; set near_field too.")
        needs = ["wavelength", "distance"] + ["detector_pixel"] * (self.pixel_size is None)
        if self.near_field and (missing := [n for n in needs if getattr(self, n) is None]):
            raise ValueError(f"Near-field propagation needs {' and '.join(missing)}, in metres.")
        self._check_optics()

    def _check_optics(self) -> None:
        checks: dict[str, Callable[[Any], Any]] = {
            "surface_tilt": partial(check_pair, "surface_tilt", limit=STEEPEST, unit="radians"),
            "crystal_tilt": partial(check_pair, "crystal_tilt", limit=0.2, unit="radians"),
            "beam_offset": partial(check_pair, "beam_offset", limit=1e4, unit="pixels"),
            "spectrum": partial(check_spectrum, wavelength=self.wavelength),
            "point_spread": check_point_spread,
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                value = check(value)
                is_off = name != "beam_offset" and not np.any(value)
                object.__setattr__(self, name, None if is_off else value)
        if self.spectrum and self.wavelength is None:
            object.__setattr__(self, "wavelength", sum(x * share for x, share in self.spectrum))
        if not (isinstance(self.oversampling, Integral) and 1 <= self.oversampling <= 4):
            raise ValueError(f"oversampling must be 1, 2, 3 or 4; got {self.oversampling!r}.")
        if self.near_field and (self.spectrum or self.surface_tilt or self.oversampling > 1):
            raise ValueError(
                "spectrum, surface_tilt and oversampling are modelled in the far field only."
            )
        if self.surface_tilt and self.wavelength is None:
            raise ValueError("surface_tilt needs the wavelength, in metres.")

    @property
    def optics(self) -> dict[str, Any]:
        """Those of the parameters from `surface_tilt` on that are set."""
        values = {name: getattr(self, name) for name in OPTICS}
        return {name: x for name, x in values.items() if x != getattr(Geometry, name)}

    @property
    def magnification(self) -> float:
        """Of the cone beam, by the Fresnel scaling theorem; 1 for a parallel beam."""
        if self.focus_distance is None or self.distance is None:
            return 1.0
        return 1 + self.distance / self.focus_distance


def for_frames(geometry: Geometry, shape: Shape) -> Geometry:
    """`geometry` with `pixel_size` derived for frames of this shape, where that is possible."""
    wavelength, distance = geometry.wavelength, geometry.distance
    if geometry.pixel_size or not (wavelength and distance and geometry.detector_pixel):
        if geometry.surface_tilt and not geometry.pixel_size:
            raise ValueError("surface_tilt needs distance and detector_pixel, or else pixel_size.")
        return geometry
    pitch = np.asarray(geometry.detector_pixel)
    if geometry.near_field:
        return replace(geometry, pixel_size=pitch / geometry.magnification)
    slant = surface_axes(geometry.surface_tilt or (0, 0)).diagonal()[:2]
    return replace(geometry, pixel_size=wavelength * distance / (pitch * shape * slant))
