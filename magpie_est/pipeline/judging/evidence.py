"""Every measurement that the verdict rests on, as the figures of the report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...engines import Outcome
from ...estimators import MAGPIE, fitted
from ...estimators.inputs import count_threads
from ...metrics import remove_phase_ramp
from ...physics.probe_refinement import share_at_rim
from ...scan import access
from ...scan.maps import affine_part
from ...scan.statistics import lit_frames
from ...solvers.schedule import frames_per_pixel
from ...solvers.whole_object import WholeObject
from ...state import State
from .. import limits
from ..job import Job
from ..regions import cubic_surface, scanned_area
from . import ambiguity, bowl, linearity, recovery
from .halves import Halves, fit_halves
from .patch import BLUR, Patch
from .residuals import Residuals

COARSE_BLUR = 2.5  # pixels rms, at which the larger features are compared
LEAST_CONTRAST = 4e-6  # of the image's mean magnitude
LARGEST = 9.0  # of the contrast; a diverged image would have no figure at all
LEAST_EXCESS = 0.1  # of the misfit; a smaller one is lost in the uncertainty of the noise
BEYOND_NOISE = 3.0  # times the halves' error, for what an image holds beside its bowl


class Evidence(NamedTuple):
    about_frames: dict[str, float]
    about_image: dict[str, float]  # its errors are over its contrast
    patch: Patch
    halves: Halves

    @property
    def figures(self) -> dict[str, float]:
        return self.about_frames | self.about_image


class Scanned:
    """The image in the scanned area, and its contrast. A phase ramp is no contrast."""

    def __init__(self, state: State) -> None:
        image = to_host(state.image[scanned_area(state)])
        self.image = remove_phase_ramp(image) if np.isfinite(image).all() else np.zeros(image.shape)
        self.level = float(np.mean(np.abs(self.image))) or 1.0

    def contrast(self, blur: float = BLUR) -> float:
        spread = float(np.std(ndimage.gaussian_filter(self.image, blur)))
        return max(spread, LEAST_CONTRAST * self.level)

    def error_of_phase(self, radians: float) -> float:
        return radians * self.level / self.contrast()


def _about_frames(job: Job, state: State, outcome: Outcome) -> dict[str, float]:
    residuals = Residuals(state, job.scan)
    figures = residuals.figures(outcome.misfits, job.statistics.totals)
    figures["exponent"] = linearity.exponent_of_reading(job, state, figures["unexplained"])
    has_rest = figures["unexplained"] > limits.NEGLIGIBLE
    travel, explained = residuals.smear() if has_rest else (0.0, 0.0)
    excess_share = max(1 - figures["shot_noise"] / (figures["misfit"] or 1), LEAST_EXCESS)
    return figures | {"travel": travel, "smear_share": min(explained / excess_share, 1.0)}


def _from_halves(patch: Patch, halves: Halves, scanned: Scanned) -> dict[str, float]:
    def error(blur: float) -> float:
        # Each half has twice the whole's variance, so their difference has twice its error.
        return patch.distance(halves.first, halves.second, blur) / 2 / scanned.contrast(blur)

    return {
        "half_scan_error": error(BLUR),
        "coarse_half_scan_error": error(COARSE_BLUR),
        "forbidden": halves.forbidden / scanned.contrast(),
    }


def _left_open(patch: Patch, scanned: Scanned, is_blind: bool) -> dict[str, float]:
    """What the scan does not determine, however low its noise is."""
    ripple = ambiguity.taken_by_probe(patch) if is_blind else 0.0
    return {
        "disturbance_left": recovery.share_remaining(patch),
        "open_share": ambiguity.share_open(patch) if is_blind else 0.0,
        "probe_ripple": scanned.error_of_phase(ripple),
    }


def _broad_phase(job: Job, state: State, outcome: Outcome) -> float:
    """The rms of the smooth phase that the frames' centres of mass still ask for."""
    if job.is_near_field:
        return 0.0
    level = WholeObject(replace(state), job.statistics.totals, access.canvas(job.scan))
    return level.doubt(outcome.moments)


def _strain(state: State, totals: HostArray) -> float:
    """The rms of the positions' corrections that bend the image, over the scan's own rms size.

    They converge slowly, since the image bends along with them, so a part of them is still missing.
    """
    is_lit = lit_frames(totals)
    given, fitted_positions = state.given_positions[is_lit], state.positions[is_lit]
    rest = fitted_positions - given @ affine_part(given, fitted_positions)
    bends = cubic_surface(given, rest - rest.mean(axis=0))
    return float(np.sqrt(np.sum(bends.var(axis=0)) / max(given.var(axis=0).mean(), 1)))


def _suspect_bowl(job: Job, state: State, scanned: Scanned, noise: float) -> float:
    """The rms phase of a bowl that a moving beam may have made, or else 0."""
    beam_may_move = not job.is_near_field and job.record.descan is None
    if not beam_may_move or min(scanned.image.shape) < bowl.LEAST_SIDE:
        return 0.0
    found = bowl.measure(scanned.image, BLUR)
    is_all_there_is = found.rest < BEYOND_NOISE * noise * scanned.contrast()
    if found.prominence < bowl.STANDS_OUT or is_all_there_is:
        return 0.0
    return 0.0 if bowl.casts_shadow(found, state.positions, job.statistics.totals) else found.rms


def gather(job: Job, model: MAGPIE, outcome: Outcome) -> Evidence:
    """Measure a finished fit."""
    state = fitted.state_of(model)
    scanned, patch = Scanned(state), Patch.of(model, job.scan)
    halves = fit_halves(patch, model.object_constraint, count_threads(model.n_jobs))
    errors = _from_halves(patch, halves, scanned)
    errors |= _left_open(patch, scanned, bool(model.refine_probe))
    errors["broad_error"] = scanned.error_of_phase(_broad_phase(job, state, outcome))
    errors["strain"] = _strain(state, job.statistics.totals)
    about_image = {name: float(np.fmin(x, LARGEST)) for name, x in errors.items()} | {
        "overlap": frames_per_pixel(state.probe, state.positions),
        "contrast": scanned.contrast() / scanned.level,
        "beam_at_rim": share_at_rim(to_host(state.probe)),
        "bowl": _suspect_bowl(job, state, scanned, errors["half_scan_error"]),
    }
    return Evidence(_about_frames(job, state, outcome), about_image, patch, halves)
