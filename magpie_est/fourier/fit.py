"""rPIE on the specimen's spectrum, under a microscope that other steps improve."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.fft

from ..arrays import HostArray
from ..engines import Outcome, Workload, make_engine
from ..estimators import RPIE, fitted
from ..estimators.inputs import count_threads
from ..scan import Scan
from ..state import State
from .microscope import Microscope, PupilPlane
from .stack import ImageStack

LEAST_BORDER = 6  # pixels
QUICK_MULTIPLE = 16  # of a frame's side, for the compiled engine
SPARE = 0.1  # of the pupil's radius, on each side of the spectrum, for LEDs to move into


class Layout:
    """How images become frames, and a spectrum becomes the specimen.

    A transform takes the specimen as periodic. So each image gets a border of masked pixels, in
    which the fit is free to join the opposite edges.
    """

    def __init__(self, stack: ImageStack, microscope: Microscope) -> None:
        self.image_shape = stack.images.shape[1:]
        height, width = (_with_border(side) for side in self.image_shape)
        self.plane = PupilPlane(stack, (height, width), microscope.numerical_aperture)
        self._window = np.array([height, width])
        self._corner = (self._window - self.image_shape) // 2
        reach = np.abs(self.plane.positions(microscope.leds)).max(axis=0)
        self.margin = np.ceil(reach + SPARE * self.plane.radius).astype(int)
        self.spectrum_shape = (height + 2 * int(self.margin[0]), width + 2 * int(self.margin[1]))
        self.upsampling = math.ceil(max(self.spectrum_shape / self._window))

    def bordered(self, images: HostArray, *, repeat_edges: bool = False) -> HostArray:
        """Images, of shape (..., h, w), at the frames' size."""
        after = self._window - self.image_shape - self._corner
        widths = [(0, 0)] * (images.ndim - 2) + list(zip(self._corner, after, strict=True))
        return np.pad(images, widths, "edge" if repeat_edges else "constant")

    def first_spectrum(self, bright_images: HostArray) -> HostArray:
        """That of a specimen with no phase, which looks like the mean of these images."""
        intensity = bright_images.mean(axis=0) / bright_images.mean()
        magnitude = self.bordered(np.sqrt(intensity), repeat_edges=True)
        spectrum = np.fft.fftshift(scipy.fft.ifft2(np.fft.ifftshift(magnitude)))
        return np.pad(spectrum * self.plane.aperture, self.margin[:, None]).astype(np.complex64)

    def specimen(self, spectrum: HostArray) -> HostArray:
        """The field of the images, with `upsampling` pixels along each of theirs."""
        room = (self.upsampling * self._window - spectrum.shape) // 2
        whole = np.fft.fftshift(scipy.fft.fft2(np.fft.ifftshift(np.pad(spectrum, room[:, None]))))
        top, left = self.upsampling * self._corner
        height, width = self.upsampling * np.array(self.image_shape)
        return whole[top : top + height, left : left + width]


def _with_border(side: int) -> int:
    multiples = math.ceil((side + 2 * LEAST_BORDER) / QUICK_MULTIPLE)
    return QUICK_MULTIPLE * scipy.fft.next_fast_len(multiples, real=True)


@dataclass(frozen=True, eq=False)
class Fit:
    """A spectrum that is being fitted to some of the images."""

    layout: Layout
    microscope: Microscope
    numbers: HostArray  # of those images
    model: RPIE
    work: Workload
    state: State

    @classmethod
    def begin(
        cls,
        layout: Layout,
        microscope: Microscope,
        images: HostArray,
        numbers: HostArray,
        model: RPIE,
        spectrum: HostArray,
    ) -> Self:
        """Start from `spectrum`, on those of all the `images` that `numbers` names."""
        positions = layout.plane.positions(microscope.leds[numbers]) + layout.margin
        scan = Scan(
            layout.bordered(images[numbers]),
            positions.clip(0, 2 * layout.margin),  # `under` puts back any that have left the canvas
            probe=layout.plane.pupil(microscope.aberrations),
            valid=layout.bordered(np.ones(layout.image_shape, bool)),
            dc="center",
            object_shape=layout.spectrum_shape,
        )
        work = Workload(scan)
        state = fitted.first_state(replace(model, init=spectrum), work)
        return cls(layout, microscope, numbers, model, work, state).under(microscope)

    @property
    def spectrum(self) -> HostArray:
        return self.state.object[0]

    def on(self, images: HostArray, numbers: HostArray) -> Self:
        """The same spectrum and microscope, on other images."""
        return self.begin(self.layout, self.microscope, images, numbers, self.model, self.spectrum)

    def under(self, microscope: Microscope) -> Self:
        """The same spectrum under another microscope."""
        plane = self.layout.plane
        state = replace(
            self.state,
            probe=plane.pupil(microscope.aberrations)[None],
            positions=plane.positions(microscope.leds[self.numbers]) + self.layout.margin,
            gains=microscope.brightness[self.numbers],
        )
        return replace(self, microscope=microscope, state=state)

    def advanced(self, n_epochs: int, step: float = 1.0) -> Self:
        """After some epochs of ePIE. A shorter step averages the images' noise."""
        model = replace(self.model, regularization=lambda light: light.max() / step - light)
        state = fitted.advanced(model, self.state, self.work, [1.0] * n_epochs)
        if state is None:
            raise FloatingPointError(
                "The fit diverged. Check that leds are in the order of the images."
            )
        return replace(self, state=state)

    @contextmanager
    def measuring(self) -> Iterator[Callable[[Microscope], Outcome]]:
        """A function that says how well this spectrum explains each image under a microscope."""
        threads = count_threads(self.model.n_jobs)
        with closing(make_engine("auto", self.work, self.state, n_threads=threads)) as engine:
            yield lambda microscope: engine.evaluate(self.under(microscope).state)

    def measure(self) -> Outcome:
        """How well each image is explained."""
        with self.measuring() as measure:
            return measure(self.microscope)
