"""The image of a result, levelled and unwrapped, with its pixel size and its origin."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..arrays import HostArray, on_their_device
from ..estimators.fitted import refines_probe
from ..metrics import remove_phase_ramp
from ..physics.unwrapping import unwrapped
from ..report import ImageWarning
from .reference import find_empty, is_auto, level_of, named_region
from .view import Box, View, in_scan_axes, in_scanned_area, view_of

Reference = Literal["auto"] | Box | HostArray | None


@dataclass(frozen=True, eq=False)
class CalibratedImage:
    """What `calibrated_image` returns. Its arrays are NumPy's, and have one shape.

    Attributes
    ----------
    magnitude : ndarray
        Of the transmitted wave. Its square is the transmission, if there is a reference.
    phase : ndarray
        In radians.
    lit : bool ndarray
        Where the scan gave light; with `scanned_area`, only within that area. The other pixels
        mean nothing.
    pixel_size : (float, float) or None
        In metres, down and across.
    origin : (float, float)
        The scan's position, in pixels, at which the beam's centre is on pixel [0, 0].
    reference : bool ndarray or None
        The empty region that the image was levelled on.
    is_unwrapped : bool
        False if the phase was too rough to be unwrapped safely, and so lies within pi of 0.
    """

    magnitude: HostArray
    phase: HostArray
    lit: HostArray
    pixel_size: tuple[float, float] | None
    origin: tuple[float, float]
    reference: HostArray | None
    is_unwrapped: bool

    @property
    def optical_density(self) -> HostArray:
        """Minus the natural logarithm of the transmitted intensity."""
        return -2 * np.log(np.maximum(self.magnitude, np.finfo(self.magnitude.dtype).tiny))


def _levelled(view: View, region: HostArray, *, keeps_magnitude: bool) -> View:
    slices = []
    for wave in view.slices:
        level = level_of(wave, region)
        if keeps_magnitude:
            level = level._replace(value=level.value / abs(level.value))
        slices.append(level.removed_from(wave))
    return view.with_slices(slices)


def prepared_view(
    model: Any,
    *,
    reference: Reference = None,
    remove_ramp: bool = False,
    scan_axes: bool = False,
    scanned_area: bool = False,
) -> tuple[View, HostArray | None]:
    """The complex image behind `calibrated_image`, and the reference that it was levelled on."""
    view = view_of(model)
    levels = remove_ramp or reference is not None
    if levels:  # roughly, since a steep ramp survives neither interpolation nor binning
        view = view.with_slices([remove_phase_ramp(x, view.lit) for x in view.slices])
    if scan_axes:
        view = in_scan_axes(view, model)
    if scanned_area:
        view = in_scanned_area(view)
    if not levels:
        return view, None
    if reference is None or is_auto(reference):
        region = find_empty(view.wave, view.scanned)
    else:
        region = named_region(reference, view.lit)
    if region is None:
        if reference is not None:
            message = (
                "No empty region stands out, so the image has no reference, and only its "
                "strongest ramp is removed. Name a box or a mask as the reference."
            )
            warnings.warn(message, ImageWarning, stacklevel=4)
        return view, None
    # Without a reference, a flat region still shows the ramp better than the whole sample does.
    view = _levelled(view, region, keeps_magnitude=reference is None)
    return view, None if reference is None else region


def on_zero_turns(phase: HostArray, region: HostArray | None) -> HostArray:
    """An unwrapped phase, less the whole turns that most of the region has."""
    if region is None or not region.any():
        return phase
    return phase - 2 * np.pi * np.rint(np.median(phase[region]) / (2 * np.pi))


@on_their_device
def calibrated_image(
    model: Any,
    *,
    reference: Reference = None,
    remove_ramp: bool | None = None,
    scan_axes: bool = False,
    scanned_area: bool = False,
) -> CalibratedImage:
    """The magnitude and the unwrapped phase of a result, with what is needed to measure on them.

    The slices of a thick sample are multiplied.

    Parameters
    ----------
    model : fitted estimator
    reference : "auto", (slice, slice) or bool array, optional
        An empty region, which then has a magnitude of 1, a phase of 0 and no ramp. A box or a
        mask is in the pixels of the image that is returned. "auto" looks for the brightest flat
        region. Without a reference, the magnitude's scale and the phase's zero are arbitrary.
    remove_ramp : bool, optional
        Without a reference, whether to remove the phase's ramp. By default it is removed if the
        probe was refined, since the data then leave it open.
    scan_axes : bool, default False
        Undo any turn and mirror between the scan and the detector, so that the rows and the
        columns are those of the positions as they were loaded.
    scanned_area : bool, default False
        Cut the image to the area that the beam's centre went over.

    Returns
    -------
    CalibratedImage

    Warns
    -----
    ImageWarning
        If "auto" finds no empty region, or the phase cannot be unwrapped safely.
    """
    view, region = prepared_view(
        model,
        reference=reference,
        remove_ramp=refines_probe(model) if remove_ramp is None else remove_ramp,
        scan_axes=scan_axes,
        scanned_area=scanned_area,
    )
    wave = view.wave
    whole = unwrapped(wave, view.lit)
    if not whole.is_safe:
        message = (
            f"The phase is left wrapped, since {whole.tears:.1%} of its neighbouring pixels would "
            "still jump by more than pi. If they lie at the rim, cut it off with scanned_area=True."
        )
        warnings.warn(message, ImageWarning, stacklevel=3)
    magnitude = np.abs(wave)
    phase = on_zero_turns(whole.phase, region) if whole.is_safe else np.angle(wave)
    return CalibratedImage(
        magnitude=magnitude,
        phase=phase.astype(magnitude.dtype),
        lit=view.lit,
        pixel_size=view.pixel_size,
        origin=(float(view.origin[0]), float(view.origin[1])),
        reference=region,
        is_unwrapped=whole.is_safe,
    )
