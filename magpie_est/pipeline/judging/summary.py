"""What turned out to matter in the fitted model, in words and figures."""

from collections.abc import Iterator

import numpy as np

from ...arrays import HostArray, to_host
from ...estimators import MAGPIE, fitted
from ...physics.probe_refinement import centroid
from ...physics.source import mode_shares
from ...report import EVIDENCE, Finding, correction
from ...scan import access
from ...state import State
from ..job import Job
from ..slices import thickness_of

# A part of the model that is smaller has made no visible difference to the image.
LEAST_MOVE = 0.1  # pixels rms
LEAST_FLICKER = 0.01  # rms
LEAST_BACKGROUND = 0.005  # of the counts


def _figures(job: Job, state: State) -> dict[str, float]:
    is_used, statistics = job.statistics.totals > 0, job.statistics
    moves = (state.positions - state.given_positions)[is_used]
    figures = {
        "n_probe_modes": state.probe.shape[0],
        "first_mode_share": float(mode_shares(to_host(state.probe))[0]),
        "position_rms": float(np.sqrt(np.mean(np.sum(moves**2, axis=1)))),
        "gain_rms": 0.0,
        "background_share": 0.0,
    }
    if state.gains is not None:
        figures["gain_rms"] = float(np.std(state.gains[is_used]) / np.mean(state.gains[is_used]))
    if state.background is not None:
        counts = np.vdot(access.to_model_layout(job.cleaned, statistics.n_valid), state.background)
        figures["background_share"] = float(counts / statistics.totals.sum())
    return figures


def _about_refinements(figures: dict[str, float]) -> Iterator[Finding]:
    count, share = figures["n_probe_modes"], figures["first_mode_share"]
    if count > 1:
        sentence = f"Fitted {count} probe modes, of which the first has {share:.0%} of the power."
        yield correction("n_probe_modes", sentence, count=count, first_mode_share=share)
    if figures["position_rms"] > LEAST_MOVE:
        sentence = (
            f"Refined the positions, which moved by {figures['position_rms']:.2f} pixels rms."
        )
        yield correction("refine_positions", sentence, rms=figures["position_rms"])
    if figures["gain_rms"] > LEAST_FLICKER:
        sentence = f"Fitted a gain to each frame, which varies by {figures['gain_rms']:.0%} rms."
        yield correction("refine_gains", sentence, rms=figures["gain_rms"])
    if figures["background_share"] > LEAST_BACKGROUND:
        share = figures["background_share"]
        sentence = f"Fitted an incoherent background, which has {share:.0%} of the counts."
        yield correction("refine_background", sentence, share=share)


def _about_choices(job: Job, state: State) -> Iterator[Finding]:
    """Those that the pipeline has made, and not the user."""
    chosen = job.allowed(**job.record.settings, **job.record.optics)
    if chosen.get("noise_model") == "poisson":
        yield correction(
            "noise_model", "Used Poisson's likelihood, which weighs faint pixels rightly."
        )
    if chosen.get("object_constraint"):
        sentence = "Held the magnitude at 1, since the frames show no absorption."
        yield correction("object_constraint", sentence)
    if chosen.get("n_probe_variations") and state.focus_slope is None:
        yield correction("n_probe_variations", "Let the probe vary from frame to frame.")
    if chosen.get("n_slices", 1) > 1:
        count, thickness = chosen["n_slices"], thickness_of(state)
        sentence = f"Fitted {count} slices, since the sample is about {thickness:.2g} m thick."
        yield correction("n_slices", sentence, thickness=thickness)
    if chosen.get("crystal_tilt"):
        rows, columns = (1e3 * _tilt_from_beam(state)).tolist()
        sentence = (
            f"Allowed for a crystal tilt of {rows:.1f} mrad in rows and {columns:.1f} in columns."
        )
        yield correction("crystal_tilt", sentence, mrad=[rows, columns])


def _tilt_from_beam(state: State) -> HostArray:
    """The columns' tilt from the beam. The model's is from the axis through the frames' middle."""
    geometry, probe = state.geometry, to_host(state.probe)
    assert geometry is not None and geometry.wavelength
    shape = np.array(probe.shape[1:])
    beam_offset = centroid(np.fft.fftshift(np.fft.fft2(probe), axes=(1, 2))) - shape // 2
    return geometry.crystal_tilt - geometry.wavelength * beam_offset / (shape * geometry.pixel_size)


def describe(job: Job, model: MAGPIE) -> list[Finding]:
    """The figures of the model, and a sentence for each of its parts that matters."""
    if not model.restrain and not job.record.first_alpha:
        return []  # a fit of an earlier release has its own words for these
    state = fitted.state_of(model)
    figures = _figures(job, state)
    about_all = Finding("model", EVIDENCE, "", figures)
    return [about_all, *_about_refinements(figures), *_about_choices(job, state)]
