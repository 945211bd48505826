"""Everything that a fit needs in order to continue exactly.

Each field is declared once, here. Its `Kind` tells the rest of the package how to store it, move
it to a device and share it among processes. Names and paths are part of the result format.
"""

import copy as shallow
from collections.abc import Callable, Iterator
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from .arrays import Array, HostArray, copy, move, namespace, to_host
from .physics.projection import zero_phase
from .scan import Geometry
from .scan.canvas import Canvas


class Kind(Enum):
    VALUE = auto()  # a number, a word or None
    NUMBERS = auto()  # a list of them
    HOST = auto()  # a NumPy array
    WAVE = auto()  # a complex array on the fit's device
    WAVES = auto()  # a list of them
    IMAGE = auto()  # a wave that covers the canvas, of which a process holds its part
    FRAME_WAVES = auto()  # a wave per frame, of which a process holds its own


def _declare(
    kind: Kind, axes: str = "", *, default: Any = None, path: str = "", memory: bool = False
) -> Any:
    """`axes` names the sizes that arrays must agree on. New data clears a solver's `memory`."""
    about = {"kind": kind, "axes": axes.split(), "path": path, "memory": memory}
    if kind in (Kind.NUMBERS, Kind.WAVES):
        return field(default_factory=list, metadata=about)
    return field(default=default, metadata=about)


@dataclass(kw_only=True)
class State:
    canvas: Canvas
    geometry: Geometry | None = None

    # The model.
    object: Array = _declare(Kind.IMAGE, "slices H W", default=MISSING, path="slices")
    probe: Array = _declare(Kind.WAVE, "modes h w", default=MISSING, path="probe")
    positions: HostArray = _declare(Kind.HOST, "N 2", default=MISSING, path="positions")
    slice_spacing: list[float] = _declare(Kind.NUMBERS)
    variations: Array | None = _declare(Kind.WAVE, "variations h w", path="probe_variations")
    weights: HostArray | None = _declare(Kind.HOST, "N variations", path="probe_weights")
    focus_slope: HostArray | None = _declare(Kind.HOST, "2")  # which then sets the variations
    gains: HostArray | None = _declare(Kind.HOST, "N", path="gains")
    background: HostArray | None = _declare(Kind.HOST, "h w")  # laid out as the model's frames
    aperture: HostArray | None = _declare(Kind.HOST, "h w")  # where the probe's far field may lie

    # How to hand results back, and how to tell whether a warm start has new data.
    dc: str = _declare(Kind.VALUE, default="corner")
    flat_probe: bool = _declare(Kind.VALUE, default=False)  # it came without an axis of modes
    given_positions: HostArray = _declare(Kind.HOST, "N 2")
    total_counts: float = _declare(Kind.VALUE, default=0.0)
    checksums: list[float] = _declare(Kind.NUMBERS)  # of the frames' statistics; new in format 4

    seed: int = _declare(Kind.VALUE, default=0)
    epoch: int = _declare(Kind.VALUE, default=0)
    trial_epochs: int = _declare(Kind.VALUE, default=0)  # that the model had before this fit
    patience: float = _declare(Kind.VALUE, default=1.0)  # divides the drift at which a fit stops
    alpha: float | None = _declare(Kind.VALUE)  # as given, or where the schedule stands
    coarse_correction: str | None = _declare(Kind.VALUE)
    judged_for: str | None = _declare(Kind.VALUE, memory=True)  # the settings that chose it
    phases: Array | None = _declare(Kind.FRAME_WAVES, "N modes h w", memory=True)  # to recycle

    # The beam's centre and radius, by which the coarsest level has its knots.
    coarsest_beam: list[float] = _declare(Kind.NUMBERS)
    coarsest_sizes: list[float] = _declare(Kind.NUMBERS, memory=True)  # of its corrections

    # A refined probe is held to this power and this centre.
    probe_power: float | None = _declare(Kind.VALUE)
    probe_centre: HostArray | None = _declare(Kind.HOST, "2")

    # Momentum: the iterate before this one, and the epochs since the last restart.
    previous: Array | None = _declare(Kind.IMAGE, "slices H W", memory=True)
    previous_probe: Array | None = _declare(Kind.WAVE, "modes h w", memory=True)
    previous_positions: HostArray | None = _declare(Kind.HOST, "N 2", memory=True)
    momentum_age: int = _declare(Kind.VALUE, default=0, memory=True)

    # While a scheduled step is bold: the model to go back to, and the misfit of the epoch after it.
    best_object: Array | None = _declare(Kind.IMAGE, "slices H W", memory=True)
    best_probe: Array | None = _declare(Kind.WAVE, "modes h w", memory=True)
    best_misfit: float = _declare(Kind.VALUE, default=0.0, memory=True)
    fair_misfit: float | None = _declare(Kind.VALUE)  # above it, a fit is far from its noise floor

    # Progress: each epoch's own misfit, and the exact criterion over a sweep's estimate of it.
    misfits: list[float] = _declare(Kind.NUMBERS, memory=True)
    criterion_ratio: float = _declare(Kind.VALUE, default=0.25)

    # The image at a few pixels in recent epochs, and where those pixels are.
    snapshots: HostArray | None = _declare(Kind.HOST, "snapshots values", memory=True)
    snapshot_epochs: list[int] = _declare(Kind.NUMBERS, memory=True)
    snapshot_points: HostArray | None = _declare(Kind.HOST, "pixels 2", memory=True)

    # L-BFGS: recent steps and the changes of the gradient over them, oldest first.
    steps: list[Array] = _declare(Kind.WAVES, "slices H W", memory=True)
    gradient_changes: list[Array] = _declare(Kind.WAVES, "slices H W", memory=True)

    @property
    def image(self) -> Array:
        """The product of the slices."""
        if self.object.shape[0] == 1:
            return self.object[0, ...]
        return namespace(self.object).prod(self.object, axis=0)

    @property
    def age(self) -> int:
        """All the epochs that have shaped the model."""
        return self.trial_epochs + self.epoch

    @property
    def basis(self) -> Array:
        """The probe's modes, then its variations."""
        if self.variations is None:
            return self.probe
        return namespace(self.probe).concat([self.probe, self.variations])

    @basis.setter
    def basis(self, waves: Array) -> None:
        n_modes = self.probe.shape[0]
        if self.variations is None:
            self.probe = waves
        else:
            self.probe, self.variations = waves[:n_modes, ...], waves[n_modes:, ...]

    def rng(self) -> np.random.Generator:
        """This epoch's randomness, which depends on no earlier draw."""
        return np.random.default_rng([self.seed, self.epoch])

    def set_recycling(self, n_frames: int) -> None:
        """Keep phases for so many frames, or for 0 none."""
        if not n_frames:
            self.phases = None
        elif self.phases is None:
            self.phases = zero_phase((n_frames, *self.probe.shape), self.probe)

    def mapped(self, change: Callable[[Any], Any], *kinds: Kind) -> "State":
        """A state in which `change` has been applied to every field of these kinds that is set."""
        values = {f.name: getattr(self, f.name) for f in declared(*kinds)}
        return replace(self, **{name: change(x) for name, x in values.items() if x is not None})

    def copy(self) -> "State":
        """A state that a fit can update in place."""
        lists = self.mapped(shallow.copy, Kind.NUMBERS, Kind.WAVES)
        copied = replace(lists, best_object=None).mapped(copy, Kind.IMAGE, Kind.FRAME_WAVES)
        return replace(copied, best_object=self.best_object)  # which nothing writes to

    def moved_to(self, like: Array) -> "State":
        """The state on the device and at the precision of `like`."""

        def moved(x: Array) -> Array:
            return move(x if type(x) is type(like) else to_host(x), like, like.dtype)

        lists = self.mapped(lambda waves: [moved(x) for x in waves], Kind.WAVES)
        return lists.mapped(moved, Kind.WAVE, Kind.IMAGE, Kind.FRAME_WAVES)

    def without_memory(self) -> "State":
        blank = State(canvas=self.canvas, object=None, probe=None, positions=self.positions)
        names = [f.name for f in declared() if f.metadata["memory"]]
        return replace(self, **{name: getattr(blank, name) for name in names})


def declared(*kinds: Kind) -> Iterator[Field[Any]]:
    """The fields of these kinds, or of any."""
    return (f for f in fields(State) if f.metadata and (not kinds or f.metadata["kind"] in kinds))
