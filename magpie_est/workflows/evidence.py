"""Measurements of a finished fit that noise cannot fake. `verdict` draws the conclusions."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..arrays import HostArray, to_host
from ..engines import DEFAULT_MEMORY_BUDGET, SweepRule, Workload, make_engine
from ..engines.portable import model_frames
from ..metrics import remove_phase_ramp
from ..physics.probe_refinement import aperture, centroid, power, with_modes
from ..physics.projection import intensity
from ..probes import with_defocus
from ..scan import Geometry, Scan, access
from ..scan.noise import signal_and_noise, take_sample
from ..solvers.beam import set_variations
from ..solvers.pie import Extras, Sweeps
from ..solvers.sample import set_slices
from ..solvers.schedule import dose
from ..state import Kind, State

HALF_EPOCHS, RICHER_EPOCHS = 8, 7
FINE, COARSE = 0.6, 2.5  # pixels of blur, at which the halves are compared
MODES = 3
LARGEST_AREA = 512  # pixels across
RESIDUAL_PIXELS = 2**19
POOR_FRAME = 0.25  # of the signal, unexplained


def part_of(state: State, scan: Scan, frames: HostArray) -> tuple[Scan, State]:
    """Some frames in host memory, and the model for them alone, on their own canvas."""
    patch = access.on_host(access.patch(scan, frames))
    canvas = state.canvas.intersection(access.canvas(patch)) or state.canvas
    region = (..., *state.canvas.slices(canvas))
    part = replace(state.without_memory(), canvas=canvas).mapped(lambda x: x[region], Kind.IMAGE)
    part = part.moved_to(np.zeros(0, np.complex64)).copy()
    for name in ("positions", "given_positions", "gains", "weights"):
        if (values := getattr(state, name)) is not None:
            setattr(part, name, values[frames])
    return access.on_canvas(patch, canvas), part


def residual_figures(
    state: State, scan: Scan, misfits: HostArray, totals: HostArray
) -> dict[str, float]:
    """How much of the signal is unexplained, and where the rest lies: by pixel and by frame."""
    sample = take_sample(scan, RESIDUAL_PIXELS)
    featureless, noise = signal_and_noise(sample, any_gain=True)
    _, part = part_of(state, scan, sample.indices)
    model = access.to_stored_layout(scan, model_frames(part, DEFAULT_MEMORY_BUDGET))
    if scan.saturation is not None:
        model = np.minimum(model, scan.saturation)
    counts, seen = np.maximum(sample.counts, 0), np.maximum(sample.valid.sum(axis=0), 1)
    residual = (np.sqrt(counts) - np.sqrt(model)) * sample.valid
    signal = max(featureless - noise, 0.05 * noise, 1e-12)
    misfit = float(misfits.sum() / totals.sum())
    static = np.sum(residual.sum(axis=0) ** 2 / seen) / max(np.sum(residual**2), 1e-30)
    usable = totals > 0
    typical = np.median(totals[usable])
    by_frame = (misfits[usable] - noise * typical) / (signal * np.maximum(totals[usable], typical))
    return {
        "misfit": misfit,
        "shot_noise": noise,
        "mean_frame_misfit": float(featureless),
        "unexplained": max(misfit - noise, 0) / signal,
        "static_share": max(float(static) - 1 / len(counts), 0),
        "poor_frames": float(np.mean(by_frame > max(POOR_FRAME, 3 * np.median(by_frame)))),
    }


def _scanned_area(state: State) -> tuple[slice, ...]:
    """Where the beam's centre went, or the middle of that if it is large."""
    centres = state.positions - state.canvas.origin + to_host(centroid(state.probe))
    low, high = np.percentile(centres, [8, 92], axis=0).astype(int)
    margins = np.maximum((high - low - LARGEST_AREA) // 2, -2)
    return tuple(map(slice, np.maximum(low + margins, 0).tolist(), (high + 1 - margins).tolist()))


def half_scan_differences(part: State, patch: Scan, pool: Executor) -> tuple[float, ...]:
    """How two halves of the data disagree on fine and on coarse detail, as root mean squares.

    Each half is a random half of every frame's pixels, which keeps the overlap. Both start from
    the image with its detail blurred away, and must find that detail by themselves.
    """
    area, light = _scanned_area(part), intensity(part.probe)
    width = max(np.sqrt(light.sum() ** 2 / np.sum(light**2)) / 4, 2.0)
    outline = ndimage.gaussian_filter(part.object, (0, width, width))
    outline *= ndimage.gaussian_filter(np.abs(part.object), (0, width, width)) / (
        abs(outline) + 1e-30
    )
    first = np.random.default_rng(0).random(patch.shape, np.float32) < 0.5
    alpha = float(np.clip(dose(part.probe, part.positions) / 6, 0.005, 1.0))
    rule = SweepRule(alpha=alpha, n_levels=2, gated=True)

    def image_from(pixels: HostArray) -> HostArray:
        half = replace(part, object=outline.copy())
        engine = make_engine("auto", Workload(access.masked(patch, pixels)), half)
        for half.epoch in range(HALF_EPOCHS):
            step = min(1, 3 ** (HALF_EPOCHS - 3 - half.epoch)) if alpha > 0.1 else 1
            engine.sweep(half, replace(rule, step=max(step, 0.1) / len(outline)))
        return half.image

    images = list(pool.map(image_from, (first, ~first)))
    difference = images[0] - images[1] * np.exp(
        1j * np.angle(np.vdot(images[1][area], images[0][area]))
    )
    # The outline is not put to the test.
    difference -= ndimage.gaussian_filter(difference, max(width / 2, 6))
    blurred = (ndimage.gaussian_filter(difference, blur)[area] for blur in (FINE, COARSE))
    return tuple(float(np.sqrt(np.mean(np.abs(x) ** 2))) / 2 for x in blurred)


def contrasts(state: State) -> tuple[float, ...]:
    """Those of the scanned area at the same two blurs. A phase ramp is no contrast."""
    rows, columns = _scanned_area(state)
    image = to_host(state.image[rows, columns])
    if not np.isfinite(image).all():
        return 0.0, 0.0
    image = remove_phase_ramp(image)
    return tuple(float(np.std(ndimage.gaussian_filter(image, blur))) for blur in (FINE, COARSE))


def overlap(state: State) -> float:
    """How many frames light a pixel well, counting the area that holds 90 % of the beam."""
    light = np.sort(to_host(intensity(state.probe)).ravel())[::-1]
    area = np.searchsorted(np.cumsum(light), 0.9 * light.sum()) + 1
    flat = np.ones(state.probe.shape[1:])
    return float(area / flat.size * dose(flat, state.positions))


def richer_models(
    state: State, patch: Scan, noise: float, pool: Executor, *, try_modes: bool
) -> dict[str, float]:
    """The share of the misfit above `noise` that is left after a few epochs with more physics."""
    alpha = float(np.clip(dose(state.probe, state.positions) / 3, 0.01, 1.0))

    def left(model: State, plain: float, epochs: int = RICHER_EPOCHS) -> float:
        rule = SweepRule(n_levels=2, gated=True, probe_step=1.0)
        engine = make_engine("auto", Workload(patch), model)
        solver = Sweeps(engine, model, rule, Extras(momentum=0.6, follows_schedule=True))
        for epoch in range(epochs):
            model.alpha = alpha if epoch < epochs - 1 else max(3 * alpha, 1)
            with np.errstate(all="ignore"):
                model.misfits.append(solver.step().misfit)
            if not model.misfits[-1] - noise < (2 if epoch > 1 else 1e3) * plain:
                return model.misfits[-1] - noise if np.isfinite(model.misfits[-1]) else 9 * plain
            model.epoch += 1
        return max(solver.measure().misfit - noise, 1e-12)

    state = replace(state, epoch=max(state.epoch, 10), probe_power=float(power(state.probe)))
    state.probe_centre, models = centroid(state.probe), {}
    if len(state.object) == 1:
        # Slices need lengths only through their product: the gap over which the beam spreads.
        thick, geometry = state.copy(), state.geometry
        if not (geometry and geometry.wavelength and geometry.pixel_size):
            thick.geometry = geometry = Geometry(wavelength=1.0, pixel_size=1.0)
        assert geometry.wavelength
        spread = 0.5 / aperture(state.probe) ** 2
        set_slices(thick, [spread * float(np.prod(geometry.pixel_size)) / geometry.wavelength])
        if not geometry.near_field:
            thick.probe = with_defocus(state.probe, -spread / 2)
            thick.probe_centre, models["n_slices"] = centroid(thick.probe), thick
    if state.variations is None:
        set_variations(models.setdefault("n_probe_variations", state.copy()), 2)
    if try_modes and len(state.probe) < MODES:
        models["n_probe_modes"] = replace(state.copy(), probe=with_modes(state.probe, MODES))
    plain = left(state.copy(), np.inf, 2)
    shares = pool.map(lambda model: left(model, plain) / plain, models.values())
    return dict(zip(models, shares, strict=True))
