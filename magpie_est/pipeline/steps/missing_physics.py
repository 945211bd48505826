"""Models that are never chosen unasked, but whose success says that the image is wrong."""

import math
from dataclasses import replace

from ...physics.probe_refinement import aperture, centroid
from ...probes import with_defocus
from ...record import Record
from ...report import DOUBTFUL, EVIDENCE, Finding
from ...scan import access
from .. import limits
from ..job import Job
from ..trials import Margin, Trial, Trials
from .models import may_add_modes

MISSING = Margin(limits.MORE_PHYSICS, limits.DEAR)
ADVICE = {
    "n_slices": ("two slices", "The sample seems thick: set n_slices and slice_spacing."),
    "n_probe_variations": ("a varying probe", "The beam seems to vary: set n_probe_variations=2."),
    "n_probe_modes": ("probe modes", "The beam seems incoherent or shaky: set n_probe_modes=3."),
}


def _with(trials: Trials, best: Trial, name: str | None) -> Trial:
    state, geometry = best.since or best.state, trials.patch.geometry
    assert state is not None and geometry is not None and geometry.wavelength
    settings: dict[str, float] = {"refine_probe": True}
    if name is not None:
        settings[name] = limits.MODES if name == "n_probe_modes" else 2
    if name == "n_slices":
        spread = 0.5 / aperture(state.probe) ** 2  # over which the beam's focus is lost
        settings["slice_spacing"] = spread * math.prod(geometry.pixel_size) / geometry.wavelength
        if not access.is_near_field(trials.patch):
            probe = with_defocus(state.probe, -spread / 2)
            state = replace(state, probe=probe, probe_centre=centroid(probe))
    return trials.varied(Trial(best.candidate, state), settings)


def look(job: Job) -> Record:
    trials, best, state, findings = job.trials, job.trial, job.trial_state, []
    if trials.is_noisy or not trials.can_be_beaten(best, MISSING):
        return job.record
    lacks = {
        "n_slices": len(state.object) == 1,
        "n_probe_variations": state.variations is None,
        "n_probe_modes": len(state.probe) < limits.MODES and not may_add_modes(job),
    }
    names = [name for name in lacks if lacks[name]]
    plain, *richer = trials.each(lambda name: _with(trials, best, name), [None, *names])
    for name, trial in zip(names, richer, strict=True):
        wins, gain, _ = trials.compare(plain, trial, MISSING)
        (model, advice), figures = ADVICE[name], {f"left_with_{name}": 1 - gain}
        if wins:
            sentence = f"A trial with {model} explains {min(gain, 1):.0%} of the rest."
            findings.append(Finding(f"needs_{name}", DOUBTFUL, sentence, figures, advice))
        else:
            findings.append(Finding(f"tried_{name}", EVIDENCE, "", figures))
    return job.record.noting(*findings)
