"""The middle of a fitted scan, on which the verdict makes its short fits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ...arrays import HostArray
from ...engines import SweepRule, Workload, make_engine
from ...estimators import MAGPIE, fitted
from ...scan import Scan, access
from ...scan.canvas import Canvas
from ...solvers.schedule import frames_per_pixel, redundancy, split
from ...state import Kind, State
from ..regions import scanned_area

BLUR = 1.0  # pixels rms, under which the error is stated
PIXELS = 2**19  # in the patch's frames
LEAST_FRAMES, MOST_FRAMES = 60, 512
OVERLAPS = 4  # times the frames that light a pixel, so that the patch's middle has all of its own
LEAST_SIDE = 24  # pixels of the area that is measured on
OVERWRITES = 6  # times that a bold epoch replaces a pixel
BOLDEST = 0.005
N_BOLD_EPOCHS = 6


def part_of(state: State, scan: Scan, frames: HostArray) -> State:
    """The model for some frames alone, on the host and on their own canvas."""
    around_frames = Canvas.around(scan.positions[frames], scan.frame_shape)
    canvas = state.canvas.intersection(around_frames) or state.canvas
    region = (..., *state.canvas.slices(canvas))
    part = replace(state.without_memory(), canvas=canvas).mapped(lambda x: x[region], Kind.IMAGE)
    part = part.moved_to(np.zeros(0, np.complex64)).copy()
    for name in ("positions", "given_positions", "gains", "weights"):
        if (values := getattr(state, name)) is not None:
            setattr(part, name, values[frames])
    return part


@dataclass(frozen=True, eq=False)
class Patch:
    """Some frames, and the part of the fitted model that they see."""

    scan: Scan
    state: State
    is_poisson: bool

    @classmethod
    def of(cls, model: MAGPIE, scan: Scan) -> "Patch":
        state = fitted.state_of(model)
        overlap = frames_per_pixel(state.probe, state.positions)
        count = max(PIXELS / math.prod(scan.frame_shape), OVERLAPS * overlap)
        count = int(np.clip(count, LEAST_FRAMES, MOST_FRAMES))
        frames = access.middle_frames(scan, count, access.lit_middle(scan))
        part = part_of(state, scan, frames)
        own = access.on_canvas(access.on_host(access.patch(scan, frames)), part.canvas)
        return cls(own, part, model.noise_model == "poisson")

    @cached_property
    def area(self) -> tuple[slice, ...]:
        """The scanned area, widened if it is too thin to measure on."""
        sides = []
        for side, size in zip(scanned_area(self.state), self.state.canvas.shape, strict=True):
            length = min(max(side.stop - side.start, LEAST_SIDE), size)
            start = int(np.clip((side.start + side.stop - length) // 2, 0, size - length))
            sides.append(slice(start, start + length))
        return tuple(sides)

    def refitted(
        self,
        start: HostArray,
        calm_alphas: Sequence[float],
        pixels: HostArray | None = None,
        order: int = 0,
    ) -> HostArray:
        """The image of a short fit from these slices, to all pixels or some. The rest is held.

        Some bold epochs are followed by one at each of the calm alphas. `order` seeds the order
        in which the frames are taken.
        """
        state = replace(self.state, object=start.astype(np.complex64), seed=order)
        scan = self.scan if pixels is None else access.masked(self.scan, pixels)
        engine = make_engine("auto", Workload(scan), state)
        rule = SweepRule(n_levels=2, gated=True, poisson=self.is_poisson)
        bold = float(np.clip(redundancy(state.probe, state.positions) / OVERWRITES, BOLDEST, 1))
        for epoch, scheduled in enumerate([bold] * N_BOLD_EPOCHS + [*calm_alphas]):
            state.epoch = epoch  # which draws the order of the frames
            alpha, step = split(scheduled)
            engine.sweep(state, replace(rule, alpha=alpha, step=step / len(start)))
        return np.nan_to_num(state.image)

    def distance(self, image: HostArray, other: HostArray, blur: float = BLUR) -> float:
        """The rms difference of two blurred images in the area, apart from a constant phase."""
        phase = np.angle(np.vdot(other[self.area], image[self.area]))
        difference = ndimage.gaussian_filter(image - other * np.exp(1j * phase), blur)
        return float(np.sqrt(np.mean(np.abs(difference[self.area]) ** 2)))
