"""A fit that leaves much unexplained may lack probe modes, slices or a varying probe.

Each mimics the others in part, so only the best counts. The verdict only names a varying probe,
which makes the broadest features less sure, and slices for a scan that has no lengths.
"""

import math
from dataclasses import replace

from ...physics.probe_refinement import aperture, centroid
from ...probes import with_defocus
from ...record import Record
from ...report import EVIDENCE, Finding, correction
from ...scan import access
from .. import limits
from ..job import Job
from ..trials import DEAR, Trial, Trials, lowest
from . import spread

MODELS = "n_slices", "n_probe_variations", "n_probe_modes"


def _sliced(trials: Trials, start: Trial, count: int, depth: float, stretches: int = 3) -> Trial:
    """`depth` is the thickness in depths of focus. One slice has had the probe of the middle."""
    state, geometry = start.state, trials.geometry
    assert state is not None and geometry.wavelength
    gap = depth / count / aperture(state.probe) ** 2
    if not access.is_near_field(trials.patch):
        probe = with_defocus(state.probe, -gap * (count - 1) / 2)
        state = replace(state, probe=probe, probe_centre=centroid(probe))
    spacing = gap * math.prod(geometry.pixel_size) / geometry.wavelength
    settings = {"refine_probe": True, "n_slices": count, "slice_spacing": spacing}
    return trials.varied(Trial(start.candidate, state), settings, stretches)


def _with(trials: Trials, start: Trial, name: str | None) -> Trial:
    if name == "n_slices":
        return _sliced(trials, start, 2, 1.0, 2)
    richer = {name: limits.MODES if name == "n_probe_modes" else 2} if name else {}
    return trials.varied(start, {"refine_probe": True, **richer})


def _thickness(job: Job, trials: Trials, start: Trial, figures: dict[str, float]) -> Record:
    per_depth, most = limits.SLICES
    depth = lowest(lambda x: _sliced(trials, start, per_depth, x), 2.0)
    trial = _sliced(trials, start, count := min(max(math.ceil(per_depth * depth), 2), most), depth)
    settings = {name: trial.candidate.settings[name] for name in ("n_slices", "slice_spacing")}
    thickness = count * settings["slice_spacing"]
    sentence = f"Fitted {count} slices, since the sample is about {thickness:.2g} m thick."
    finding = correction("n_slices", sentence, thickness=thickness, **figures)
    return job.refit(settings, finding, probe=trials.probe_of(trial))


def _chosen(job: Job, unexplained: float) -> Record:
    state, geometry, (trials, start) = job.state, job.loaded.geometry, job.retrial()
    has = state.object.shape[0] > 1, state.weights is not None, state.probe.shape[0] >= limits.MODES
    names = [
        name for name, is_there in zip(MODELS, has, strict=True) if not is_there and start.state
    ]
    plain, *richer = trials.each(lambda name: _with(trials, start, name), [None, *names])
    found = {n: trials.compare(plain, x, DEAR) for n, x in zip(names, richer, strict=True)}
    left = {name: 1 - x.gain * x.wins for name, x in found.items()}
    best = min(left, key=left.__getitem__, default="")
    may_add = job.parameters["refine_probe"] and "probe" not in job.record.skip
    if best and found[best].wins and may_add and job.may_choose(best):
        figures = {"unexplained": unexplained, **found[best].figures}
        if best == "n_probe_modes" and (blur := spread.measured(job, start.candidate)):
            return job.refit({"point_spread": blur.figures["width"]}, blur)
        if best == "n_probe_modes":
            sentence = f"Fitted {limits.MODES} probe modes: one explained too little."
            return job.refit({best: limits.MODES}, correction(best, sentence, **figures))
        if best == "n_slices" and geometry and geometry.wavelength and geometry.pixel_size:
            return _thickness(job, trials, start, figures)
    figures = {f"left_with_{name}": share for name, share in left.items()}
    return job.record.noting(Finding("richer_models", EVIDENCE, "", figures))


def look(job: Job) -> Record:
    figures, record = job.measured()[1], job.record
    excess, unexplained = figures["misfit"] - figures["shot_noise"], figures["unexplained"]
    # These models are slow, so the fault, and not the noise, must be what limits the image.
    is_limiting = excess > figures["shot_noise"] or unexplained > limits.SOUND / 2
    is_limiting &= figures["shot_noise"] < limits.NOISY * figures["mean_frame_misfit"]
    is_known = any(finding.code == "richer_models" for finding in record.findings)
    if is_known or not (is_limiting and unexplained > limits.DEAR and job.has_trials):
        return record
    return job.once(lambda: _chosen(job, unexplained))
