"""All that `reconstruct` has decided about a scan, as plain data that a result stores."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .arrays import HostArray
from .report import CORRECTION, DOUBTFUL, FAILED, TRUSTWORTHY, UNFINISHED, Finding, Report
from .scan import Geometry, Scan, access
from .scan.canvas import WHOLE_PIXEL_TOLERANCE, Canvas
from .scan.descan import descanned
from .scan.filtered import filtered, squared
from .scan.fingerprint import Fingerprint
from .scan.geometry import OPTICS
from .scan.model_grid import on_model_grid
from .scan.noise import Noise
from .scan.seams import Seam, opened
from .scan.sharing import Sharing


class Fit(StrEnum):
    """Where the fit of the whole scan stands."""

    NONE = auto()
    DUE = auto()  # it has to start, or to start again
    RUNNING = auto()
    LAST_EPOCH = auto()  # only its closing measurement is left
    ENDED = auto()


class Slip(NamedTuple):
    """A move of the sample during the scan, in pixels along the positions' axes as loaded."""

    frame: int  # the first after it
    rows: float
    columns: float
    has_rift: bool  # or else the refined positions had followed it


def apart(choices: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters of the estimator, and those of the geometry."""
    settings = {name: x for name, x in choices.items() if name not in OPTICS}
    return settings, {name: x for name, x in choices.items() if name in OPTICS}


def match(positions: HostArray, known: HostArray) -> HostArray:
    """For each position, its row in `known`, or -1."""
    if positions.shape == known.shape and np.abs(positions - known).max() < WHOLE_PIXEL_TOLERANCE:
        return np.arange(len(known))
    distances, rows = KDTree(known).query(positions)
    return np.where(distances < WHOLE_PIXEL_TOLERANCE, rows, -1)


@dataclass(frozen=True, eq=False)
class Record:
    """`applied` turns the scan as it was loaded into the scan that is fitted.

    Frames are named by their rows in `loaded`, so it also applies to a part of that scan.
    """

    loaded: HostArray | None  # the positions as loaded; a result of format 2 lacks them
    numbers: HostArray | None = None  # of those frames in their file, unless scans were joined
    fingerprint: Fingerprint | None = None  # of that scan; results before format 4 lack it

    # What the user asked for.
    skip: tuple[str, ...] = ()
    fixed: tuple[str, ...] = ()  # the estimator's parameters that no step may choose
    effort: str = "standard"
    known_turn: HostArray | None = None  # the map from the scan's own axes to `loaded`

    # The corrections.
    has_amplitudes: bool = False  # the file holds the roots of the counts
    pixels: tuple[int, ...] = ()  # to mask, as flat indices into a frame
    hits: HostArray | None = None  # to mask: rows of a frame and a flat index into it
    seams: tuple[Seam, ...] = ()
    saturation: float | None = None
    rim: int = 0  # pixels to mask along each side of a frame
    sharing: Sharing | None = None
    optics: dict[str, Any] = field(default_factory=dict)  # parameters of its `Geometry`
    noise: Noise | None = None  # of the frames on the detector's own pixels
    dropped: tuple[int, ...] = ()
    set_aside: tuple[int, ...] = ()
    descan: HostArray | None = None
    moves: HostArray | None = None  # of each frame: (loaded + moves) @ linear + shift
    linear: HostArray = field(default_factory=lambda: np.eye(2))
    shift: HostArray = field(default_factory=lambda: np.zeros(2))
    positions: HostArray | None = None  # an earlier fit's, which overrule the map
    canvas: Canvas | None = None  # of those positions
    flux: HostArray | None = None  # of each frame, for its gain to start from
    probe: HostArray | None = None  # to start from
    settings: dict[str, Any] = field(default_factory=dict)  # of the estimator
    first_alpha: float | None = None  # of the automatic schedule; None leaves it to the estimator
    crystal_contrast: float | None = None  # the rms phase of a thick crystal, which its start needs
    focus_slope: HostArray | None = None  # square pixels of defocus for each pixel of the position
    aperture: HostArray | None = None  # that the probe is held to

    # What is left open, for the stages after the fit.
    twin_is_open: bool = False  # the sign of the phase has to tell the image from its twin
    slips: tuple[Slip, ...] = ()  # of the sample, which `moves` puts back
    has_slip_to_mend: bool = False  # the job has to begin again with those moves
    unfitted: dict[str, float] = field(default_factory=dict)  # models, and what each would gain

    findings: tuple[Finding, ...] = ()  # for the reader; no step goes by them
    assessment: tuple[Finding, ...] = ()  # the findings of the last stage, on the fit as it stood

    # How far the job has come.
    done: tuple[str, ...] = ()  # the names of the steps after the fit that have been taken
    fit: Fit = Fit.NONE

    def afresh(self) -> "Record":
        """With nothing but the scan's identity and what the user asked for."""
        kept = ("loaded", "numbers", "fingerprint", "skip", "fixed", "effort", "known_turn")
        return Record(**{name: getattr(self, name) for name in kept})

    def noting(self, *findings: Finding, **changes: Any) -> "Record":
        """With these changes, and with findings that replace any earlier ones of their codes."""
        earlier = self.without(*(finding.code for finding in findings)).findings
        return replace(self, findings=(*earlier, *findings), **changes)

    def set(self, choices: Mapping[str, Any]) -> "Record":
        """With these parameters of the estimator and of the geometry."""
        settings, optics = apart(choices)
        return replace(self, settings=self.settings | settings, optics=self.optics | optics)

    def without(self, *codes: str) -> "Record":
        return replace(self, findings=tuple(x for x in self.findings if x.code not in codes))

    def mapped(self, linear: HostArray) -> "Record":
        """With the positions as loaded multiplied by `linear`, about their mean."""
        assert self.loaded is not None
        shift = (middle := self.loaded.mean(axis=0)) - middle @ linear
        return replace(self, linear=linear, shift=shift, positions=None, canvas=None)

    def moved(self, moves: HostArray) -> "Record":
        """With the fitted scan's positions moved by so much."""
        assert self.loaded is not None
        total = np.zeros_like(self.loaded) if self.moves is None else self.moves.copy()
        total[self.kept] += moves @ np.linalg.inv(self.linear)
        return replace(self, moves=total)

    @property
    def kept(self) -> HostArray:
        """The row in `loaded` of each frame of the fitted scan."""
        assert self.loaded is not None
        return np.delete(np.arange(len(self.loaded)), list(self.dropped))

    @property
    def cleaning(self) -> tuple[Any, ...]:
        """All that `cleaned` depends on, as values that can be compared."""
        n_hits = 0 if self.hits is None else len(self.hits)
        detector = self.pixels, n_hits, self.seams, self.rim, self.sharing, self.saturation
        grid = self.optics.get("surface_tilt"), self.optics.get("oversampling")
        descan = None if self.descan is None else self.descan.tolist()
        return self.has_amplitudes, detector, grid, self.dropped, self.set_aside, descan

    @property
    def corrections(self) -> tuple[str, ...]:
        return tuple(x.sentence for x in self.findings if x.kind == CORRECTION)

    def bad_pixels(self, scan: Scan) -> HostArray:
        mask = np.zeros(scan.frame_shape, bool)
        mask.flat[list(self.pixels)] = True
        return mask

    def masked(self, scan: Scan) -> Scan:
        """The scan with the corrections of the detector."""
        is_raw = not access.treatments(scan)  # or it has been calibrated
        if is_raw and self.has_amplitudes:
            scan = squared(scan)
        if is_raw and (self.pixels or self.rim):
            inside = np.pad(np.ones(np.subtract(scan.frame_shape, 2 * self.rim), bool), self.rim)
            scan = access.masked(scan, inside & ~self.bad_pixels(scan))
        if is_raw and self.hits is not None:
            scan = self._without_hits(scan)
        if is_raw and self.seams:
            scan = opened(scan, self.seams)
        if is_raw and self.sharing is not None:
            scan = access.treated(filtered(scan, self.sharing.undone), "sharing")
        if is_raw and self.saturation is not None:
            scan = access.changed(scan, saturation=self.saturation)
        return self.with_optics(scan)

    def _without_hits(self, scan: Scan) -> Scan:
        assert self.hits is not None and self.loaded is not None
        rows = match(scan.positions, self.loaded)
        frames = np.full(len(self.loaded), -1)
        frames[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        frames, pixels = frames[self.hits[:, 0]], self.hits[:, 1]
        return access.without_pixels(scan, frames[frames >= 0], pixels[frames >= 0])

    def with_optics(self, scan: Scan) -> Scan:
        if not self.optics:
            return scan
        return access.changed(scan, geometry=replace(scan.geometry or Geometry(), **self.optics))

    def cleaned(self, scan: Scan, *, drop: bool = True) -> Scan:
        """The first half of `applied`: whatever changes the frames."""
        assert self.loaded is not None
        scan, rows = self.masked(scan), match(scan.positions, self.loaded)
        is_dropped = np.isin(rows, self.dropped)
        if (is_out := is_dropped | np.isin(rows, self.set_aside)).any():
            scan = access.without_frames(scan, np.flatnonzero(is_out))
        if drop and is_dropped.any():
            scan = scan[np.flatnonzero(~is_dropped)]
        if self.descan is not None:
            offsets = scan.positions - self.loaded[self.kept].mean(axis=0)
            scan = descanned(scan, -offsets @ self.descan)
        return on_model_grid(scan)

    def placed(self, scan: Scan) -> Scan:
        """The second half: the positions, and what is known of the scan."""
        assert self.loaded is not None
        is_whole = len(scan) == len(self.loaded)  # then no two frames at one place are mixed up
        known = np.arange(len(self.loaded)) if is_whole else self.kept
        rows, positions = (
            np.r_[known, -1][match(scan.positions, self.loaded[known])],
            scan.positions,
        )
        if self.moves is not None:
            positions = positions + np.where(rows[:, None] < 0, 0, self.moves[rows])
        positions = positions @ self.linear + self.shift
        if self.positions is not None:
            is_fitted = np.isin(rows, self.kept)
            positions[is_fitted] = self.positions[np.searchsorted(self.kept, rows[is_fitted])]
        if self.flux is not None:
            scan = access.changed(scan, flux=np.where(rows < 0, 1, self.flux[rows]))
        if not np.array_equal(positions, scan.positions):
            scan = scan.with_positions(positions)
        if self.canvas is not None:
            scan = access.on_canvas(scan, self.canvas)
        if self.noise is not None:
            factor = scan.geometry.oversampling if scan.geometry else 1
            scan = access.with_noise(scan, self.noise.shared_by(factor**2))
        scan = self.with_optics(scan)
        return access.changed(scan, corrections=(*scan.corrections, *self.corrections))

    def applied(self, scan: Scan, *, drop: bool = True) -> Scan:
        """Without `drop`, every frame keeps its place, and the dropped ones are set aside."""
        return self.placed(self.cleaned(scan, drop=drop))

    def completed(self, loaded: HostArray, given: HostArray, canvas: Canvas) -> "Record":
        """A record of format 2, once the positions as loaded and as `given` to its fit are seen."""
        kept = np.delete(loaded, list(self.dropped), axis=0)
        middle, moves = kept.mean(axis=0), given - kept
        change = np.linalg.lstsq(kept - middle, moves - moves.mean(axis=0), rcond=1e-6)[0]
        return replace(
            self,
            loaded=loaded,
            moves=None,
            linear=np.eye(2) + change,
            shift=moves.mean(axis=0) - middle @ change,
            positions=given,
            canvas=canvas,
        )


def _corrections_as_figures(record: Record) -> dict[str, Any]:
    """In the layout that scripts have been promised."""
    is_mapped = not np.array_equal(record.linear, np.eye(2))
    return {
        "pixels": list(record.pixels),
        "dropped": list(record.dropped),
        "frames": np.searchsorted(record.kept, record.set_aside).tolist(),
        "saturation": record.saturation,
        "descan": None if record.descan is None else record.descan.tolist(),
        "linear": record.linear.tolist() if is_mapped else None,
        "has_new_positions": False,
        "sentences": list(record.corrections),
    }


def report_of(record: Record, loaded: Scan) -> Report:
    """It is unfinished until the record holds the verdict's evidence."""
    record = record.noting(*record.assessment)
    evidence = [x for x in record.findings if x.kind != CORRECTION]
    evidence.sort(key=lambda x: 2 if x.advice else x.code != "error")
    kinds = {x.kind for x in evidence}
    verdict = next((kind for kind in (FAILED, DOUBTFUL) if kind in kinds), TRUSTWORTHY)
    is_out = loaded.set_aside.copy()
    is_out[list(record.dropped + record.set_aside)] = True
    figures = {name: value for x in evidence for name, value in x.figures.items()}
    return Report(
        verdict=verdict if any(x.code == "misfit" for x in evidence) else UNFINISHED,
        evidence=tuple(x.sentence for x in evidence if x.sentence),
        corrections=(*loaded.corrections, *record.corrections),
        advice=tuple(dict.fromkeys(x.advice for x in evidence if x.advice)),
        figures=figures | {"treatment": _corrections_as_figures(record)},
        frames_left_out=np.sort(loaded.frame_numbers[is_out]),
        pixels_left_out=access.file_pixels(loaded, record.bad_pixels(loaded)),
        findings=record.findings,
    )
