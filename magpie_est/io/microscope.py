"""What an electron microscopist knows in place of lengths: the semi-angle and the scan's turn."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import ndimage

from ..arrays import HostArray
from ..scan import Geometry
from ..scan.geometry import for_frames
from ..scan.lazy import LazyFrames
from ..scan.maps import IDENTITY, MIRROR, in_pixels, rotation
from ..scan.statistics import summarise
from .files import FileError
from .prepare import Preparation
from .recording import Recording

MOST_FRAMES, MOST_PIXELS = 1024, 2**25  # that the disc is measured in
FRAMES_PER_READ = 64
RIM = 2  # pixels on each side of the disc's edge, over which its light may fall off
LEAST_RADIUS = 3.0  # pixels; a smaller disc is all rim
ROUND = 0.1  # relative; the most by which a half axis of the disc may differ from its radius
LEAST_CONTRAST = 3.0  # of the light just inside the rim over that just outside it
SAME_SCALE = 0.02  # relative; a stored calibration that differs by more is reported


def check_options(options: Mapping[str, Any]) -> None:
    """Raise an error for a semi-angle or a rotation that cannot be used."""
    degrees, semi_angle = options["scan_rotation"], options["semi_angle"]
    if degrees is not None and not (isinstance(degrees, Real) and math.isfinite(degrees)):
        raise ValueError(f"scan_rotation must be an angle in degrees; got {degrees!r}.")
    if options["scan_mirror"] and degrees is None:
        raise ValueError("scan_mirror goes with scan_rotation. Pass that too, even if it is 0.")
    if semi_angle is None:
        return
    if not (isinstance(semi_angle, Real) and 0 < float(semi_angle) < 0.5):
        raise ValueError(
            f"semi_angle must be in radians, such as 0.02 for 20 mrad; got {semi_angle!r}."
        )
    has_lengths = options["distance"] is not None and options["detector_pixel"] is not None
    if has_lengths or options["pixel_size"] is not None:
        raise ValueError(
            "semi_angle calibrates the detector, and so does pixel_size, or distance together "
            "with detector_pixel. Give only one of these."
        )


def _mean_frame(recording: Recording, plan: Preparation, dc: str) -> HostArray:
    """Of frames from all over the scan, on the stored pixels, with the beam in the middle."""
    stored = LazyFrames.of(recording.frames)
    shape: Any = stored.frame_shape
    is_at_corner = plan.shift_to_center or dc == "corner"
    uncut = replace(plan, start=(0, 0), size=shape, binning=1, shift_to_center=is_at_corner)
    numbers = np.arange(len(stored)) if recording.selection is None else recording.selection
    count = min(len(numbers), MOST_FRAMES, max(1, MOST_PIXELS // math.prod(shape)))
    picks = numbers[np.linspace(0, len(numbers) - 1, count).astype(int)]
    groups = np.array_split(picks, math.ceil(count / FRAMES_PER_READ))
    pieces = (uncut(stored[group], group) for group in groups)
    statistics = summarise((counts.astype(float), valid) for counts, valid in pieces)
    nearest_valid = ndimage.distance_transform_edt(
        statistics.n_valid == 0, return_distances=False, return_indices=True
    )
    return statistics.mean_frame[tuple(nearest_valid)]


def _no_disc(reason: str) -> FileError:
    return FileError(
        f"semi_angle needs a whole, round bright-field disc, but {reason}. Check the mean frame, "
        "or pass pixel_size instead."
    )


def disc_radius(frame: HostArray) -> float:
    """The radius in pixels of the bright-field disc in a mean frame, from the disc's area.

    A pixel of the rim counts by its share of the light just inside, so a blur changes nothing.
    """
    smooth = ndimage.median_filter(frame, 3)  # without hot and dead pixels
    if not smooth.any():
        raise _no_disc("the frames show none")
    plateau = np.quantile(smooth, 0.5, weights=smooth**2, method="inverted_cdf")
    labels, _ = ndimage.label(smooth > plateau / 2)
    largest = 1 + np.bincount(labels.ravel())[1:].argmax()
    disc = ndimage.binary_fill_holes(labels == largest)
    if disc[[0, -1]].any() or disc[:, [0, -1]].any():
        raise _no_disc("the light reaches the detector's edge")

    rough_radius = math.sqrt(disc.sum() / math.pi)
    if rough_radius < LEAST_RADIUS:
        raise _no_disc(f"the beam is only {2 * rough_radius:.0f} pixels across")
    half_axes = 2 * np.sqrt(np.linalg.eigvalsh(np.cov(np.nonzero(disc))))
    if not np.allclose(half_axes, rough_radius, rtol=ROUND):
        raise _no_disc("the beam is not round")
    centre = np.reshape(ndimage.center_of_mass(disc), (2, 1, 1))
    beyond_edge = np.hypot(*(np.indices(frame.shape) - centre)) - rough_radius

    def ring(start: float) -> HostArray:
        return smooth[(start <= beyond_edge) & (beyond_edge < start + 1)]

    inside, outside = np.mean(ring(-RIM - 1)), np.mean(ring(RIM))
    if not inside > LEAST_CONTRAST * outside:
        raise _no_disc("the beam has no sharp edge")
    rim = frame[np.abs(beyond_edge) < RIM]
    is_hot = rim > 2 * inside
    shares = (np.where(is_hot, inside / 2, rim) - outside) / (inside - outside)
    area = np.sum(beyond_edge <= -RIM) + shares.sum()
    return math.sqrt(area / math.pi)


def _stored_angles(recording: Recording) -> HostArray | None:
    """The radians per pixel along each axis that the recording's own lengths give."""
    names = ("wavelength", "distance", "detector_pixel", "pixel_size")
    shape = recording.frames.shape[-2:]
    geometry = for_frames(Geometry(**{name: getattr(recording, name) for name in names}), shape)
    if geometry.pixel_size is None:
        return None
    return geometry.wavelength / np.multiply(geometry.pixel_size, shape)


def calibrate_detector(
    recording: Recording, plan: Preparation, dc: str, options: Mapping[str, Any]
) -> None:
    """Give the recording the lengths at which its bright-field disc has the known semi-angle."""
    if recording.near_field:
        raise FileError("semi_angle applies to the far field only. Leave it out.")
    if recording.wavelength is None:
        raise FileError("semi_angle needs the wavelength too. Pass voltage.")
    radius = disc_radius(_mean_frame(recording, plan, dc))
    angles = np.full(2, options["semi_angle"] / radius)
    if (stored := _stored_angles(recording)) is not None:
        stored_angle = math.sqrt(stored.prod())
        if not math.isclose(stored_angle, angles[0], rel_tol=SAME_SCALE):
            recording.caveats.append(
                f"By the stored calibration, the disc's semi-angle is {radius * stored_angle:.4g} "
                f"radians. semi_angle is {options['semi_angle']:.4g}, and is used."
            )
        angles *= stored / stored_angle  # pixels that are not square stay so
    if recording.detector_pixel is not None and options["distance"] is None:
        pitch = np.broadcast_to(recording.detector_pixel, 2)
        recording.distance = math.sqrt(pitch.prod() / angles.prod())  # the camera length
    else:
        recording.distance = recording.distance or 1.0
        recording.detector_pixel = angles * recording.distance
    recording.pixel_size = None


def known_turn(options: Mapping[str, Any], geometry: Geometry | None) -> HostArray | None:
    """The map of positions in pixels from the scan's axes to the detector's, if it is given."""
    if options["scan_rotation"] is None:
        return None
    mirror = MIRROR if options["scan_mirror"] else IDENTITY
    turn = mirror @ rotation(-math.radians(options["scan_rotation"]))
    return in_pixels(turn, np.array((geometry and geometry.pixel_size) or (1.0, 1.0)))
