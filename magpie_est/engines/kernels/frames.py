"""A frame's step: illuminate, transmit, propagate, compare, go back, update.

`engines.portable` has the same list for a batch. An option that is off costs one branch per line
of packs, so a single compiled loop serves every combination of them.
"""

from typing import Any, NamedTuple

from ...arrays import HostArray
from . import positions, variation
from .compare import Bands, Detector, compare, correct, from_pack, intensity
from .cycle import Damping, Hierarchy, restrict, v_cycle, weigh
from .fields import view, window
from .grid import Grid, from_band, to_band
from .jit import entry
from .probe import Sums, add_planes
from .propagate import propagate, propagate_across
from .recycle import recycle
from .response import Mixing, respond
from .shift import add_spectrum, fill_ramp, shift_probe
from .table import GRADIENT_SQUARED
from .transmit import add_to_window, descend, transmit, transmit_back


class Beam(NamedTuple):
    """The light's way. Here and below, whatever is empty is off."""

    basis: Any  # the probe's modes, then its variations; with `shifts`, their spectra
    weights: HostArray
    shifts: HostArray
    places: HostArray  # (axis, frequency): where a transform puts each frequency
    propagators: HostArray  # (slice, axis, place): the filter that follows each slice
    far_field: bool
    phases: HostArray  # to recycle
    pixels: HostArray  # the index in a frame of each stored amplitude


class Sample(NamedTuple):
    canvas: HostArray  # (slices, H, W)
    corners: HostArray  # as offsets into a slice
    descent: HostArray  # takes the negative gradient, where the pass does not update
    inverse_best: HostArray  # the gate's denominator


class Update(NamedTuple):
    step: float  # 0 only measures
    deep_alpha: float  # rPIE's rule in the later slices; 0 gives them the first one's u
    refine_probe: bool
    refine_positions: bool


class Workspace(NamedTuple):
    """One thread's buffers."""

    wave: Any  # pyramids, as is `incident`: the gradient takes the place of whichever is spent
    lines: Any
    incident: Any  # the modes that fall on each slice
    varied: Any
    pull: Any  # on the varied probe
    light: Any  # a pyramid, where each frame has its own
    passed: Any
    ramps: HostArray
    propagators: HostArray
    row: HostArray
    mixing: Mixing


@entry
def visit_frames(
    grid: Grid,
    beam: Beam,
    sample: Sample,
    detector: Detector,
    hierarchy: Hierarchy,
    update: Update,
    work: Workspace,
    bands: Bands,
    sums: Sums,
    table: HostArray,
    amplitudes: HostArray,
    frames: HostArray,  # the number of each row of `amplitudes`
    slots: HostArray,  # the rows to visit
) -> None:
    canvas, wave, lines, propagators = sample.canvas, work.wave, work.lines, work.propagators
    n_modes, n_packs, last = len(wave), grid.n_strips * grid.rows, len(canvas) - 1
    stride, area = canvas.shape[2], canvas.shape[1] * canvas.shape[2]
    mixes = int(len(work.mixing.total) > 0)
    goes_back = len(detector.predicted) == 0
    for slot in slots:
        k = frames[slot]
        corner, row = sample.corners[k], table[k]

        # Illuminate.
        probe = view(beam.basis, 0, 0, n_modes)
        if len(work.varied):
            variation.vary(n_packs, beam.basis, beam.weights[k], work.varied)
            probe = work.varied
        if len(beam.shifts):
            for axis in range(2):
                size = grid.width if axis else grid.height
                fill_ramp(beam.shifts[k, axis], size, beam.places[axis], work.ramps[axis])
                for i in range(0 if beam.far_field else size):  # its detector moves with the probe
                    propagators[last, axis, i] = (
                        beam.propagators[last, axis, i] * work.ramps[axis, i].conjugate()
                    )
            shift_probe(grid, probe, work.ramps, lines, view(work.incident, 0, 0, n_modes))
            probe = view(work.incident, 0, 0, n_modes)

        # Transmit and propagate, slice by slice.
        for s in range(last + 1):
            z = window(canvas, s * area + corner, stride, grid.width)
            far = s == last and beam.far_field
            incident = view(work.incident, s * n_modes, 0, n_modes) if s else probe
            out = view(work.incident, (s + 1) * n_modes, 0, n_modes) if s < last else wave
            transmit(grid, incident, z, out)
            for strip in range(grid.n_strips):
                propagate(
                    grid.down,
                    view(out, 0, strip * grid.rows, n_modes),
                    propagators[s, 0],
                    far,
                    True,
                )
            if s < last:
                propagate_across(grid, out, propagators[s, 1], lines, True)

        # Compare with the detector, between the second half of the way there and of the way back.
        # A response mixes the bands, so then each of the three parts has a round of its own.
        scale = detector.scale * (min(detector.gains[k], 1.0) if len(detector.gains) else 1.0)
        for part in range(1 + 2 * mixes):
            for band in range(grid.n_bands):
                first = mixes * band * grid.columns
                far_wave, own = view(lines, 0, first, n_modes), from_pack(bands, detector, first)
                if part == 0:
                    to_band(grid, wave, band, far_wave)
                    propagate(grid.across, far_wave, propagators[last, 1], beam.far_field, True)
                    if len(beam.phases):
                        intensity(grid.width, far_wave, own.signal)
                        recycle(
                            grid, beam.phases[k], beam.pixels, band, far_wave, own.signal, work.row
                        )
                    intensity(grid.width, far_wave, own.signal)
                if part == mixes:
                    compare(grid, detector, k, amplitudes[slot], band, own, row)
                if part == 2 * mixes and goes_back:
                    correct(grid.width, own.model, own.factor, scale, far_wave)
                    propagate(grid.across, far_wave, propagators[last, 1], beam.far_field, False)
                    from_band(grid, far_wave, band, wave)
            if part < 2 * mixes:
                plane = bands.factor if part else bands.signal
                respond(grid, detector.response, part, plane, work.mixing)
        if not goes_back:
            continue

        for s in range(last, -1, -1):
            # Go back.
            z = window(canvas, s * area + corner, stride, grid.width)
            far = s == last and beam.far_field
            incident = view(work.incident, s * n_modes, 0, n_modes) if s else probe
            if s < last:
                propagate_across(grid, wave, propagators[s, 1], lines, False)
            pyramid = view(work.incident, s * n_modes, 0, 1) if len(work.incident) else wave
            peak = 0.0
            for strip in range(grid.n_strips):
                propagate(
                    grid.down,
                    view(wave, 0, strip * grid.rows, n_modes),
                    propagators[s, 0],
                    far,
                    False,
                )
                if len(work.light):
                    peak = max(peak, weigh(grid, incident, strip, work.light))
                row[GRADIENT_SQUARED] += descend(grid, incident, wave, strip, pyramid)
            if s or update.refine_probe:
                later = view(work.passed, 0, 0, int(s < last))
                transmit_back(grid, z, wave, later, work.passed if s else sums.curvature, s == 0)

            # Update the object.
            light = work.light if len(work.light) else hierarchy.light
            if update.refine_positions:
                positions.add_terms(grid, canvas, s * area + corner, pyramid, light, row)
            if len(sample.descent):
                target = window(sample.descent, s * area + corner, stride, grid.width)
                add_to_window(grid, pyramid, target)
            if update.step:
                if len(work.light):
                    restrict(hierarchy.levels, light, hierarchy.coherence)
                damping = Damping(hierarchy.regularization, 1.0, 0.0)
                if s and update.deep_alpha:
                    damping = Damping(hierarchy.area, update.deep_alpha * peak, update.deep_alpha)
                best = window(sample.inverse_best, corner, stride, grid.width)
                v_cycle(grid, hierarchy, pyramid, light, damping, best, update.step, z)

        # Update the sums that the probe steps by.
        if update.refine_probe:
            pull = work.pull if len(work.pull) else sums.descent
            if len(beam.shifts):
                add_spectrum(grid, wave, work.ramps, lines, pull)
            else:
                add_planes(n_packs, wave, pull)
            if len(work.pull):
                variation.share_out(n_packs, pull, beam.basis, beam.weights[k], sums.descent, row)
