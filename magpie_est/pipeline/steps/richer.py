"""A fit that leaves much unexplained may lack probe modes, slices or a varying probe.

Each mimics the others in part, so only the best counts. Modes are added. The others are only named,
since the user has to give a thickness, and a varying probe makes the broadest features less sure.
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
from ..trials import DEAR, Comparison, Trial, Trials

MODELS = "n_slices", "n_probe_variations", "n_probe_modes"


def _with(trials: Trials, start: Trial, name: str | None) -> Trial:
    state, geometry = start.state, trials.patch.geometry
    assert geometry is not None and geometry.wavelength
    settings: dict[str, float] = {"refine_probe": True}
    if name is not None:
        settings[name] = limits.MODES if name == "n_probe_modes" else 2
    if name == "n_slices" and state is not None:
        spread = 0.5 / aperture(state.probe) ** 2  # over which the beam's focus is lost
        settings["slice_spacing"] = spread * math.prod(geometry.pixel_size) / geometry.wavelength
        if not access.is_near_field(trials.patch):
            probe = with_defocus(state.probe, -spread / 2)
            state = replace(state, probe=probe, probe_centre=centroid(probe))
    return trials.varied(Trial(start.candidate, state), settings)


def _compared(job: Job) -> dict[str, Comparison]:
    state, (trials, start) = job.state, job.retrial()
    has = state.object.shape[0] > 1, state.weights is not None, state.probe.shape[0] >= limits.MODES
    names = [name for name, is_there in zip(MODELS, has, strict=True) if not is_there]
    plain, *richer = trials.each(lambda name: _with(trials, start, name), [None, *names])
    return {n: trials.compare(plain, x, DEAR) for n, x in zip(names, richer, strict=True)}


def look(job: Job) -> Record:
    figures, record = job.measured()[1], job.record
    excess, unexplained = figures["misfit"] - figures["shot_noise"], figures["unexplained"]
    # These models are slow, so the fault, and not the noise, must be what limits the image.
    is_limiting = excess > figures["shot_noise"] or unexplained > limits.SOUND / 2
    is_limiting &= figures["shot_noise"] < limits.NOISY * figures["mean_frame_misfit"]
    is_known = any(finding.code == "richer_models" for finding in record.findings)
    if is_known or not (is_limiting and unexplained > limits.DEAR and job.has_trials):
        return record
    found = job.once(lambda: _compared(job))
    left = {f"left_with_{name}": 1 - x.gain * x.wins for name, x in found.items()}
    best = max(found, key=lambda name: found[name].gain * found[name].wins, default=None)
    may_add = job.parameters["refine_probe"] and "probe" not in record.skip
    if best == "n_probe_modes" and found[best].wins and may_add and job.may_choose(best):
        sentence = f"Fitted {limits.MODES} probe modes: one explained too little."
        finding = correction(best, sentence, unexplained=unexplained, **found[best].figures)
        return job.refit({best: limits.MODES}, finding)
    return record.noting(Finding("richer_models", EVIDENCE, "", left))
