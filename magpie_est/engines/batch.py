"""A batch's step: illuminate, transmit, propagate, compare, go back, update.

`kernels.frames` has the same list for one frame. Here each stage is array API alone, and the step
is a function of its arguments alone, so JAX can compile it. Whatever is None is off.
"""

from typing import NamedTuple

from ..arrays import Array, abs2, namespace, tiny, zeros
from ..multigrid import Level, build_levels, v_cycle
from ..physics import variation
from ..physics.background import background_terms
from ..physics.gains import gain_terms
from ..physics.position_refinement import position_terms
from ..physics.probe_refinement import ProbeSums
from ..physics.projection import Detector, descent, intensity, project, squared_norms
from ..physics.propagation import back_propagate, fft2, ifft2, propagate, shift_ramps
from ..physics.response import Response
from ..physics.windows import Windows
from .gating import Gate


class Options(NamedTuple):
    """What a compiled step is specific to."""

    poisson: bool = False
    own_regularization: bool = False
    refine_probe: bool = False
    refine_positions: bool = False
    refine_background: bool = False


class Frames(NamedTuple):
    """A row for each frame of the batch."""

    corners: Array
    shifts: Array | None = None
    weights: Array | None = None
    gains: Array | None = None
    amplitudes: Array | None = None
    phases: Array | None = None


class Optics(NamedTuple):
    basis: Array  # the probe's modes, then its variations
    transfers: tuple[Array | None, ...]  # after each slice
    background: Array | None = None
    slopes: Array | None = None
    response: Response | None = None


class Update(NamedTuple):
    levels: list[Level]
    alpha: float
    step: float
    gate: Gate | None


class Canvases(NamedTuple):
    """What a step changes in place. Slices lie one below the other."""

    object: Array
    descent: Array | None = None
    scratch: Array | None = None  # zeros, where the windows of a batch may overlap


class Findings(NamedTuple):
    table: Array  # as `kernels.table` lays it out
    phases: Array | None
    probe: ProbeSums | None
    background: Array | None


class Forward(NamedTuple):
    """The way to the detector, and what the way back needs of it."""

    wave: Array
    ramps: Array | None
    slices: list[tuple[Windows, Array, Array, Array | None]]  # windows, z, incident, transfer


def go_forward(canvas: Array, optics: Optics, frames: Frames) -> Forward:
    xp, n_slices = namespace(canvas), len(optics.transfers)

    # Illuminate.
    wave, ramps = optics.basis if frames.shifts is None else fft2(optics.basis), None
    wave = wave[None, ...] if frames.weights is None else variation.vary(wave, frames.weights)
    if frames.shifts is not None:
        ramps = shift_ramps(frames.shifts, optics.basis)
        wave = ifft2(wave * ramps)

    # Transmit and propagate, slice by slice.
    slices = []
    for s, transfer in enumerate(optics.transfers):
        top = frames.corners[:, 0] + s * (canvas.shape[0] // n_slices)
        corners = xp.stack([top, frames.corners[:, 1]], axis=1) if s else frames.corners
        windows = Windows(corners, optics.basis.shape[-2:], canvas)
        if s == n_slices - 1 and transfer is not None and ramps is not None:
            transfer = transfer * xp.conj(ramps)  # a near-field detector moves with the probe
        slices.append((windows, z := windows.gather(canvas), wave, transfer))
        wave = propagate(wave * z[:, None, ...], transfer)
    return Forward(wave, ramps, slices)


class Compared(NamedTuple):
    wave: Array  # the correction, at the detector
    misfit: Array
    columns: list[Array]  # of the gain, then of the moments
    phases: Array | None
    background: Array | None


def compare(options: Options, optics: Optics, frames: Frames, wave: Array) -> Compared:
    detector = Detector(
        frames.gains, optics.background, options.poisson, optics.slopes, optics.response
    )
    wave, misfit, phases, signal, model, factor, moments = project(
        wave, frames.amplitudes, frames.phases, detector
    )
    nothing = zeros(misfit.shape, misfit)
    gains = [nothing] * 2 if frames.gains is None else gain_terms(signal, model, factor)
    background = background_terms(model, factor) if options.refine_background else None
    return Compared(wave, misfit, [*gains, *(moments or [nothing] * 6)], phases, background)


def visit_batch(
    options: Options, canvases: Canvases, optics: Optics, frames: Frames, update: Update | None
) -> tuple[Canvases, Findings]:
    xp = namespace(canvases.object)
    wave, ramps, slices = go_forward(canvases.object, optics, frames)
    wave, misfit, detector_columns, phases, background = compare(options, optics, frames, wave)

    nothing = zeros(misfit.shape, misfit)
    gradient, position_columns, passed = nothing, [nothing] * 4, 1.0
    while slices:
        # Go back.
        windows, z, incident, transfer = slices.pop()
        wave = back_propagate(wave, transfer)  # now R - Q z
        g = descent(incident, wave)
        gradient = gradient + squared_norms(g)
        if slices or options.refine_probe:
            wave, passed = xp.conj(z)[:, None, ...] * wave, passed * abs2(z)

        # Update the object.
        if options.refine_positions:
            terms = position_terms(z, g, intensity(incident))
            position_columns = [a + b for a, b in zip(position_columns, terms, strict=True)]
        if canvases.descent is not None:
            canvases = canvases._replace(descent=windows.add(canvases.descent, g))
        if update is not None:
            is_own = bool(slices) or ramps is not None or frames.weights is not None
            levels = _levels(options, update, incident, len(slices)) if is_own else update.levels
            canvases = _update_object(canvases, windows, g, levels, update, frames)

    # Update the sums that the probe steps by.
    sums = None
    weight_columns: list[Array] = []
    if options.refine_probe:
        pull = wave if ramps is None else fft2(wave) * xp.conj(ramps)
        if frames.weights is None:
            pull = xp.sum(pull, axis=0)
        else:
            size = optics.basis.shape[-2] * optics.basis.shape[-1]
            basis = optics.basis if ramps is None else fft2(optics.basis) / size
            pull, weight_columns = variation.share_out(pull, basis, frames.weights)
        sums = ProbeSums(pull if ramps is None else ifft2(pull), xp.sum(passed, axis=0))
    columns = [misfit, gradient, *position_columns, *detector_columns, *weight_columns]
    return canvases, Findings(xp.stack(columns, axis=1), phases, sums, background)


def _levels(options: Options, update: Update, incident: Array, depth: int) -> list[Level]:
    """The hierarchy for light that differs from frame to frame."""
    light, u = intensity(incident), update.levels[0].regularization
    if depth and not options.own_regularization:
        u = update.alpha * (namespace(light).max(light, axis=(1, 2), keepdims=True) - light)
    return build_levels(light, u, len(update.levels) - 1)


def _update_object(
    canvases: Canvases,
    windows: Windows,
    g: Array,
    levels: list[Level],
    update: Update,
    frames: Frames,
) -> Canvases:
    gate, scratch = None, canvases.scratch
    if update.gate is not None:
        spot, inverse_best = update.gate
        gate = spot * Windows(frames.corners, windows.shape, inverse_best).gather(inverse_best)
    change = v_cycle(g, levels, gate)
    if scratch is not None:  # where windows overlap, each has its share by u + |Q|^2
        weight = levels[0].regularization + levels[0].intensity
        scratch = windows.add(scratch, weight)
        total = windows.gather(scratch)
        scratch = windows.clear(scratch)
        change *= update.step * weight / (total + tiny(total))
    elif not isinstance(update.step, float) or update.step != 1:
        change *= update.step
    return Canvases(windows.add(canvases.object, change), canvases.descent, scratch)
