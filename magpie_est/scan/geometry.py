"""The physical lengths of an experiment."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Shape

Pair = tuple[float, float]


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
    """The lengths of an experiment, in metres. Far-field fits need none of them.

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
        return geometry
    pitch = np.asarray(geometry.detector_pixel)
    if geometry.near_field:
        return replace(geometry, pixel_size=pitch / geometry.magnification)
    return replace(geometry, pixel_size=wavelength * distance / (pitch * shape))
