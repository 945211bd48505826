"""The fitted wave with its place: on the detector's axes or the scan's, whole or cut."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from ..arrays import HostArray, to_host
from ..estimators import Retriever
from ..estimators.fitted import record_of, state_of
from ..metrics import lit_area
from ..physics.probe_refinement import centroid
from ..record import Record
from ..scan.maps import FLIPS, IDENTITY, affine_part, in_pixels

MARGIN = 2.0  # pixels around the path of the beam's centre that count as scanned
NEGLIGIBLE_TURN = 0.25  # pixels at the scan's edge; a smaller turn is not worth interpolating for

Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class View:
    """Complex images on one grid, with what is known of that grid."""

    slices: HostArray  # of shape (slices, height, width)
    lit: HostArray
    scanned: HostArray  # the part of `lit` that the beam's centre went over
    origin: HostArray  # the position, in pixels, at which the beam's centre is on pixel [0, 0]
    pixel_size: tuple[float, float] | None

    @property
    def wave(self) -> HostArray:
        """The product of the slices."""
        return self.slices[0] if len(self.slices) == 1 else self.slices.prod(axis=0)

    def with_slices(self, slices: list[HostArray]) -> "View":
        # A large image has no room for a copy.
        return replace(self, slices=slices[0][None] if len(slices) == 1 else np.array(slices))

    def cut(self, box: Box) -> "View":
        return replace(
            self,
            slices=self.slices[:, *box],
            lit=self.lit[box],
            scanned=self.scanned[box],
            origin=self.origin + np.array([side.start for side in box]),
        )


def box_around(mask: HostArray) -> Box:
    """The smallest rectangle that holds every true pixel."""
    rows, columns = (np.flatnonzero(mask.any(axis=axis)) for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _within_hull(points: HostArray, shape: tuple[int, ...]) -> HostArray:
    """The pixels within `MARGIN` of the convex hull of the points."""
    corners = MARGIN * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    hull = spatial.ConvexHull((points[:, None] + corners).reshape(-1, 2))
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    inside = np.ones(shape, bool)
    for down, across, offset in hull.equations:
        inside &= across * columns <= 1e-6 - offset - down * rows
    return inside


def view_of(model: Retriever) -> View:
    """The image as it was fitted, on the detector's axes."""
    state, lit = state_of(model), lit_area(model)
    origin = np.nan_to_num(state.canvas.origin - to_host(centroid(state.probe)).astype(float))
    geometry = state.geometry
    scanned = lit  # a near-field beam lights its whole window, however little it moves
    if not (geometry and geometry.near_field):
        scanned = lit & _within_hull(np.nan_to_num(state.positions) - origin, lit.shape)
    return View(
        slices=to_host(state.object),
        lit=lit,
        scanned=scanned if scanned.any() else lit,
        origin=origin,
        pixel_size=geometry.pixel_size if geometry else None,
    )


def _known_turn(record: Record) -> HostArray:
    """The map that the user's `scan_rotation` gave the positions as they were loaded."""
    return IDENTITY if record.known_turn is None else record.known_turn


def _turn_of(model: Retriever, pitch: HostArray) -> HostArray:
    """The turn and mirror from the scan's own positions to the fitted ones, as a map of pixels.

    A scale or a shear is left out, since that was the scan's fault and not the sample's shape.
    """
    state, record = state_of(model), record_of(model)
    linear = affine_part(state.given_positions, state.positions)
    if record is not None:
        linear = _known_turn(record) @ record.linear @ linear
    left, _, right = np.linalg.svd(in_pixels(linear, 1 / pitch))
    turn = in_pixels(left @ right, pitch)
    reach = np.ptp(state.positions, axis=0).max() / 2
    nearest_flip = min(FLIPS, key=lambda flip: np.abs(flip - turn).max())
    return nearest_flip if reach * np.abs(nearest_flip - turn).max() < NEGLIGIBLE_TURN else turn


def _middle_as_loaded(model: Retriever) -> HostArray:
    record = record_of(model)
    if record is None or record.loaded is None:
        return state_of(model).given_positions.mean(axis=0)
    return record.loaded[record.kept].mean(axis=0) @ np.linalg.inv(_known_turn(record))


def in_scan_axes(view: View, model: Retriever) -> View:
    """The view turned and mirrored back, so that its rows and columns are the scan's."""
    turn = _turn_of(model, np.array(view.pixel_size or (1.0, 1.0)))
    back = np.linalg.inv(turn)
    # Pixel [i, j] of the new grid lies at ([i, j] + first) @ turn on the old one.
    last_row, last_column = np.subtract(view.lit.shape, 1)
    corners = np.array([[0, 0], [0, last_column], [last_row, 0], [last_row, last_column]]) @ back
    first = corners.min(axis=0)
    shape = tuple(np.rint(np.ptp(corners, axis=0)).astype(int) + 1)
    is_flip = np.array_equal(turn, np.rint(turn))

    def turned(image: HostArray, order: int, mode: str) -> HostArray:
        return ndimage.affine_transform(image, turn.T, first @ turn, shape, order=order, mode=mode)

    middle = state_of(model).positions.mean(axis=0) - view.origin
    order = 0 if is_flip else 3
    return replace(
        view,
        slices=np.array([turned(np.nan_to_num(x), order, "nearest") for x in view.slices]),
        lit=turned(view.lit, 0, "grid-constant"),
        scanned=turned(view.scanned, 0, "grid-constant"),
        origin=_middle_as_loaded(model) + first - middle @ back,
    )


def in_scanned_area(view: View) -> View:
    """The view cut to the area that the beam's centre went over."""
    return replace(view, lit=view.scanned).cut(box_around(view.scanned))
