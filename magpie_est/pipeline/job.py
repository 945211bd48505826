"""A job: the scan as it was loaded, what the user asked for, and all that has been decided."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..arrays import HostArray, move, to_host
from ..engines import Workload, open_workload
from ..record import Record
from ..report import Finding
from ..scan import Geometry, Scan, access
from ..scan.fingerprint import fingerprint
from ..scan.maps import IDENTITY, is_near, pitch_of
from ..scan.model_grid import widened
from ..scan.statistics import Statistics
from . import limits
from .effort import EFFORTS, Effort
from .mapping import describe_map
from .options import Options

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Job:
    """It never changes. A step returns a new job, with another record."""

    loaded: Scan
    options: Options
    record: Record
    inherited: Mapping[str, Any] = field(default_factory=dict)  # an earlier fit's parameters
    comm: Any = None  # the MPI ranks that share the job; None where one process works alone

    @classmethod
    def of(cls, loaded: Scan, options: Options) -> "Job":
        """A job about which nothing has been decided yet."""
        numbers = None if access.parts(loaded).any() else loaded.frame_numbers
        record = Record(loaded.positions, numbers, fingerprint(loaded), options.skip)
        record = replace(
            record, fixed=tuple(options.fitting), effort=options.effort or record.effort
        )
        record = replace(record, known_turn=access.known_turn(loaded))
        return cls(loaded, options, record, comm=options.comm)

    # New jobs.

    def changed(self, **changes: Any) -> "Job":
        """The job with other fields. It keeps the cleaned frames where they still apply."""
        other = replace(self, **changes)
        if "cleaned" in vars(self) and other.record.cleaning == self.record.cleaning:
            vars(other)["cleaned"] = self.cleaned
        return other

    def noting(self, *findings: Finding, **changes: Any) -> "Job":
        """The job with these findings, and with these changes of its record."""
        return self.changed(record=self.record.noting(*findings, **changes))

    def choosing(self, **choices: Any) -> "Job":
        """The job with these parameters of the estimator and of the geometry."""
        return self.changed(record=self.record.set(choices))

    def mapped(self, linear: HostArray) -> "Job":
        """The job with its positions multiplied by one more linear map."""
        if is_near(linear, IDENTITY, 1e-9):
            return self
        total = self.record.linear @ linear
        record = self.record.without("mapped_positions").mapped(total)
        if not is_near(total, IDENTITY, 1e-9):
            record = record.noting(describe_map(total, pitch_of(self.loaded)))
        return self.changed(record=record)

    # What the user allows.

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimator's parameters. The user's own overrule all others."""
        chosen = {**self.inherited, **self.record.settings}
        return self.options.defaults | chosen | self.options.fitting

    @property
    def effort(self) -> Effort:
        return EFFORTS[self.record.effort]

    def skips(self, group: str) -> bool:
        return group in self.record.skip

    def may_choose(self, name: str) -> bool:
        """Whether neither the user nor the file has set this parameter."""
        in_file = (self.loaded.geometry or Geometry()).optics
        is_set = name in self.record.fixed or name in in_file
        return not is_set and self.options.loading.get(name) is None

    def allowed(self, **choices: Any) -> dict[str, Any]:
        """Those of the choices that are ours to make."""
        return {name: value for name, value in choices.items() if self.may_choose(name)}

    @property
    def may_change_probe(self) -> bool:
        """Whether the probe may get modes, or be carried to another plane."""
        is_kept = self.skips("probe") and self.has_given_probe
        return bool(self.parameters["refine_probe"]) and not is_kept

    @property
    def may_guess_probe(self) -> bool:
        return self.may_change_probe and self.options.defocus is None

    @property
    def has_given_probe(self) -> bool:
        return self.loaded.probe is not None or self.options.start is not None

    @property
    def has_given_object(self) -> bool:
        return not isinstance(self.parameters["init"], str | None)

    # The scan, as the record has it.

    @property
    def is_near_field(self) -> bool:
        return access.is_near_field(self.loaded)

    @property
    def recorded(self) -> Scan:
        """The frames on the detector's own pixels, with the faults that are known so far mended."""
        scan, noise = self.record.masked(self.loaded), self.record.noise
        return scan if noise is None else access.with_noise(scan, noise)

    @cached_property
    def cleaned(self) -> Scan:
        """The corrected frames. Their statistics take a pass, which all ranks make together."""
        scan = self.record.cleaned(self.loaded)
        return access.keeping(access.with_statistics(scan, self.shared(scan).statistics))

    @property
    def statistics(self) -> Statistics:
        return access.statistics(self.cleaned)

    @property
    def scan(self) -> Scan:
        """The corrected frames at the corrected positions, with the probe where the fit runs."""
        scan = self.record.placed(self.cleaned)
        if self.record.probe is not None:
            probe = widened(self.record.probe, scan.frame_shape)
            if scan.probe is not None:
                probe = move(probe, scan.probe, scan.probe.dtype)
            elif hasattr(scan.frames, "__dlpack__"):
                probe = move(probe, scan.frames)
            scan = scan.with_probe(probe)
        to_device = self.options.to_device
        if to_device and scan.probe is not None:
            scan = scan.with_probe(to_device(to_host(scan.probe)))
        return scan

    @property
    def largest_part(self) -> Scan:
        """The scan, or of joined scans the largest, with the others' frames set aside."""
        scan = self.scan
        parts = access.parts(scan)
        others = np.flatnonzero(parts != np.bincount(parts).argmax())
        return access.without_frames(scan, others) if len(others) else scan

    @property
    def has_trials(self) -> bool:
        """Whether there are enough frames to compare trial fits on."""
        return int(np.sum(~self.cleaned.set_aside)) >= limits.MIN_FRAMES

    # MPI.

    def shared(self, scan: Scan) -> Workload:
        """A scan, divided among the job's ranks."""
        return open_workload(scan, self.comm)

    def once(self, compute: Callable[["Job"], T]) -> T:
        """A small result, which the first rank computes alone and sends to the others."""
        _ = self.cleaned  # while all ranks are still here
        alone = self.changed(comm=None)
        return self.shared(self.loaded).once(lambda: compute(alone))

    def after(self, step: Callable[["Job"], "Job"]) -> "Job":
        """The job after a step that the first rank takes for all."""
        if self.comm is None:
            return step(self)
        return self.changed(record=self.once(lambda alone: step(alone).record))
