"""Measurements of a finished fit that noise cannot fake. `verdict.py` draws the conclusions."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ...arrays import HostArray, to_host
from ...engines import DEFAULT_MEMORY_BUDGET, Outcome, SweepRule, Workload, make_engine
from ...engines.portable import model_frames
from ...estimators import MAGPIE, fitted
from ...estimators.inputs import count_threads
from ...estimators.trials import NOISE_ERROR
from ...metrics import remove_phase_ramp
from ...physics.probe_refinement import share_at_rim
from ...scan import Scan, access
from ...scan.canvas import Canvas
from ...scan.noise import amplitude_loss, featureless_model, noise_of, unbiased
from ...scan.sample import take_sample
from ...solvers.sample import constrained
from ...solvers.schedule import frames_per_pixel, redundancy, split
from ...solvers.whole_object import WholeObject
from ...state import Kind, State
from .. import limits
from ..regions import scanned_area

BLURS = 1.0, 2.5  # pixels rms, at which fine and coarse detail are compared
SAMPLE_PIXELS = 2**18  # in the frames whose residuals are looked at
LEAST_CONTRAST = 4e-6  # of the image's mean magnitude
HALF_PATCH_FRAMES = 60, 512  # the least and the most that the halves are fitted to
SHARED_PIXELS = 0.1  # of the other half's frames


def _part_of(state: State, scan: Scan, frames: HostArray) -> State:
    """The model for some frames alone, on the host and on their own canvas."""
    canvas = state.canvas.intersection(Canvas.around(scan.positions[frames], scan.frame_shape))
    region = (..., *state.canvas.slices(canvas := canvas or state.canvas))
    part = replace(state.without_memory(), canvas=canvas).mapped(lambda x: x[region], Kind.IMAGE)
    part = part.moved_to(np.zeros(0, np.complex64)).copy()
    for name in ("positions", "given_positions", "gains", "weights"):
        if (values := getattr(state, name)) is not None:
            setattr(part, name, values[frames])
    return part


def residual_figures(
    state: State, scan: Scan, misfits: HostArray, totals: HostArray
) -> dict[str, float]:
    """How much of the signal is unexplained, and where the rest lies: by pixel and by frame."""
    indices, counts, valid = sample = take_sample(scan, SAMPLE_PIXELS)
    noise, total = noise_of(scan), float(np.maximum(counts, 0).sum(dtype=float)) or 1.0
    model = model_frames(_part_of(state, scan, indices), DEFAULT_MEMORY_BUDGET)
    model = np.minimum(access.to_stored_layout(scan, model), scan.saturation or np.inf)

    def share(losses: HostArray) -> float:
        return float(np.sum(losses, where=valid, dtype=float)) / total

    featureless = featureless_model(sample)
    level = unbiased(model, sample)
    least = share(noise.expected(noise.deviance, level))
    signal = share(noise.deviance(counts, featureless)) - least
    signal = max(signal, NOISE_ERROR * least, 1e-12)
    residual = (np.sqrt(np.maximum(counts, 0)) - np.sqrt(model)) * valid
    static = np.sum(residual.sum(axis=0) ** 2 / np.maximum(valid.sum(axis=0), 1))
    misfit, usable = float(misfits.sum() / totals.sum()), totals > 0
    shot_noise = min(share(noise.expected(amplitude_loss, level)), misfit)
    typical = np.median(totals[usable])
    by_frame = (misfits - shot_noise * typical)[usable] / np.maximum(totals[usable], typical)
    is_poor = by_frame > max(limits.SOUND * signal, 3 * np.median(by_frame))
    return {
        "misfit": misfit,
        "shot_noise": shot_noise,
        "detector_gain": noise.gain,
        "read_noise": noise.floor**0.5,
        "mean_frame_misfit": share(amplitude_loss(counts, featureless)),
        "unexplained": max(share(noise.deviance(counts, model)) - least, 0) / signal,
        "static_share": max(float(static / max(np.sum(residual**2), 1e-30)) - 1 / len(counts), 0),
        "poor_frames": float(np.mean(is_poor & (misfits[usable] > 2 * np.median(misfits[usable])))),
    }


def contrasts(state: State) -> list[float]:
    """Those of the scanned area, in fine and in coarse detail. A phase ramp is no contrast."""
    image = to_host(state.image[scanned_area(state)])
    image = remove_phase_ramp(image) if np.isfinite(image).all() else np.zeros(image.shape)
    return [float(np.std(ndimage.gaussian_filter(image, blur))) for blur in BLURS]


def _halves_differ(model: MAGPIE, scan: Scan, overlap: float) -> list[float]:
    """The rms errors that two halves show: fine, coarse, and what both find but is constrained.

    A half has most of the pixels of half the frames, so that it sees their errors of position and
    flux, and a few pixels of the others, which keep the overlap.
    """
    state = fitted.state_of(model)
    # A patch must be wide enough that its middle has all of its frames.
    count = max(2 * SAMPLE_PIXELS / math.prod(scan.frame_shape), 4 * overlap)
    frames = access.middle_frames(scan, int(np.clip(count, *HALF_PATCH_FRAMES)))
    part = _part_of(state, scan, frames)
    patch = access.on_canvas(access.on_host(access.patch(scan, frames)), part.canvas)
    bold = float(np.clip(redundancy(part.probe, part.positions) / 6, 0.005, 1.0))
    rule = SweepRule(n_levels=2, gated=True, poisson=model.noise_model == "poisson")

    def image_from(pixels: HostArray) -> HostArray:
        half = replace(part, object=part.object.copy())
        engine = make_engine("auto", Workload(access.masked(patch, pixels)), half)
        for half.epoch, scheduled in enumerate(np.repeat([bold, 1, 3, 9], 2).tolist()):
            alpha, step = split(scheduled)
            engine.sweep(half, replace(rule, alpha=alpha, step=step / len(half.object)))
        return half.image

    rng, area = np.random.default_rng(0), scanned_area(part)
    draws, is_own = rng.random(patch.shape, np.float32), rng.random((len(patch), 1, 1)) < 0.5
    if scan.geometry and (factor := scan.geometry.oversampling) > 1:  # whole pixels of the detector
        draws = draws[:, ::factor, ::factor].repeat(factor, 1).repeat(factor, 2)
    first = (draws < SHARED_PIXELS) != is_own
    with ThreadPoolExecutor(count_threads(model.n_jobs)) as pool:
        one, other = pool.map(image_from, (first, ~first))
    other, forbidden = other * np.exp(1j * np.angle(np.vdot(other[area], one[area]))), 0.0
    if constraint := model.object_constraint:
        free, (one, other) = (one, other), (constrained(x, constraint) for x in (one, other))
        a, b = (
            ndimage.gaussian_filter(abs(x) - abs(y), BLURS[0])[area]
            for x, y in zip(free, (one, other), strict=True)
        )
        forbidden = max(float(np.mean(a * b) - a.mean() * b.mean()), 0) ** 0.5
    blurred = (ndimage.gaussian_filter(one - other, blur)[area] for blur in BLURS)
    return [*(float(np.sqrt(np.mean(np.abs(x) ** 2))) / 2 for x in blurred), forbidden]


def image_figures(
    model: MAGPIE, scan: Scan, totals: HostArray, outcome: Outcome
) -> dict[str, float]:
    """What shows the image's error. The errors are over its contrast."""
    state = fitted.state_of(model)
    overlap = frames_per_pixel(state.probe, state.positions)
    level = float(np.mean(np.abs(to_host(state.image[scanned_area(state)])))) or 1.0
    scales = np.maximum(contrasts(state), LEAST_CONTRAST * level)
    fine, coarse, forbidden = np.fmin(
        _halves_differ(model, scan, overlap) / scales[[0, 1, 0]], 9
    ).tolist()
    broad = 0.0
    if not access.is_near_field(scan):
        broad = WholeObject(replace(state), totals, access.canvas(scan)).doubt(outcome.moments)
    return {
        "overlap": overlap,
        "contrast": float(scales[0]) / level,
        "half_scan_error": fine,
        "coarse_half_scan_error": coarse,
        "forbidden": forbidden,
        "broad_error": float(np.fmin(broad * level / scales[0], 9)),
        "beam_at_rim": share_at_rim(to_host(state.probe)),
    }
