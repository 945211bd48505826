"""An electron source of finite size, or a sample that vibrates, at a dose too low for free modes.

The bright field cannot tell that from a blurred sample. The dark field can, since it counts all
that the sample scatters, as long as the probe puts no light of its own there.
"""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from ...arrays import HostArray
from ...physics.probe_refinement import aperture
from ...physics.propagation import shift_ramps
from ...record import Record
from ...report import correction
from ...scan import access
from .. import limits
from ..job import Job
from ..trials import Margin, Trial, vertex
from . import models
from .start import may_guess_probe

SHAKE = Margin(0, limits.NEGLIGIBLE)  # it is one unknown, and the image's contrast hangs on it


def _shaken(probe: HostArray, rms: float) -> HostArray:
    """What passes the aperture, as three modes that are moved by `rms` pixels along each axis."""
    light = abs(pupil := fft.fft2(probe)) ** 2
    is_bright = light > limits.BRIGHT * np.sum(light**2) / light.sum()
    pupil *= ndimage.maximum_filter(is_bright, 5, mode="wrap")
    angles = 2 * np.pi * np.arange(limits.MODES if rms else 1) / limits.MODES
    shifts = (rms * 2**0.5 * np.c_[np.cos(angles), np.sin(angles)]).astype(np.float32)
    return fft.ifft2(pupil * shift_ramps(shifts, probe)[:, 0]) / len(angles) ** 0.5


def choose(job: Job) -> Record:
    trials, best, state = job.trials, job.trial, job.trial_state
    is_open = job.may_choose("n_probe_modes") and may_guess_probe(job) and len(state.probe) == 1
    is_open &= models.is_electrons(job.loaded) and not access.is_near_field(job.loaded)
    if not is_open or trials.noise_share < limits.LOW_COUNTS:
        return job.record
    unit = limits.SHAKE_STEP / aperture(state.probe)

    def at(variance: float) -> Trial:
        shaken = replace(
            state.without_memory(), probe=_shaken(state.probe[0], unit * variance**0.5)
        )
        held = {"refine_probe": False, "refine_background": False}
        return trials.varied(Trial(best.candidate, shaken), held)

    # A halo or a background that outshines the sample's scattering leaves nothing to go by.
    if trials.excess(still := at(0)) > limits.APART * trials.excess(best):
        return job.record
    if not (verdict := trials.compare(still, some := at(1), SHAKE)).wins:
        return job.record
    # Any blur calms a noisy trial's predictions. Only a true one also suits the fitted pixels.
    if trials.fitted_loss(some) > trials.fitted_loss(still):
        return job.record
    variance = max(1 + vertex(still.loss, some.loss, at(2).loss, reach=3), 0.5)
    found, rms = at(variance), unit * variance**0.5 * float(trials.growth.mean())
    sentence = (
        f"Fitted {limits.MODES} probe modes for a source, or a vibration, of {rms:.2f} pixels rms."
    )
    finding = correction("source_size", sentence, rms=rms, **verdict.figures)
    job.record = job.adopt(trials.varied(Trial(best.candidate, found.state), {}, 1), finding)
    if not job.record.settings.get("refine_background"):
        return job.record
    job.record = job.record.without("refine_background")  # it may only have stood in for this
    return models.background(job)
