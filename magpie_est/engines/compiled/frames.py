"""The loop over frames. Numba compiles it once for each set of arguments that are None."""

from typing import NamedTuple

from ...arrays import HostArray
from ...physics.probe_refinement import ProbeSums
from ..jit import kernel
from . import refinement, waves
from .cycle import Hierarchy, v_cycle, weigh
from .fft import Plan, transform


class Workspace(NamedTuple):
    """One thread's buffers."""

    plan: Plan
    constants: waves.Constants
    modes: tuple[int, ...]
    wave: HostArray  # (modes, pyramid rows, row length); mode 0 becomes the gradient's pyramid
    shifted: HostArray  # the probe at a sub-pixel offset
    plane: HostArray
    ramps: HostArray  # (shift or its inverse, axis, frequency)


@kernel
def visit_frames(
    work: Workspace,
    canvas: HostArray,
    probe: HostArray,  # with `shifts`, its spectrum
    amplitudes: HostArray,
    slots: HostArray,  # the frames to visit, as indices into `amplitudes`
    frames: HostArray,  # from those to indices into `corners`, `shifts` and `phases`
    corners: HostArray,
    table: HostArray,
    shifts: HostArray | None,
    transfer: HostArray | None,  # forward and backward
    phases: HostArray | None,
    levels: Hierarchy | None,
    probe_sums: ProbeSums | None,
    refine_positions: bool | None,
    descent: HostArray | None,
) -> None:
    plan, constants, modes = work.plan, work.constants, work.modes
    wave, ramps = work.wave, work.ramps
    for i in range(len(slots)):
        k, amplitude, q = frames[slots[i]], amplitudes[slots[i]], probe
        corner = corners[k, 0], corners[k, 1]
        if shifts is not None:
            waves.fill_ramps(shifts[k], ramps, plan)
            waves.shift_probe(probe, ramps[0], work.shifted, plan)
            q = work.shifted

        waves.illuminate(q, canvas, corner, wave, plan)
        for m in range(len(wave)):
            if transfer is None:
                transform(wave[m], plan, True)
            else:
                waves.fresnel(wave[m], transfer[0], ramps[1], plan)
        table[i, 0] = waves.project(wave, modes, amplitude, phases, k, plan, constants)
        for m in range(len(wave)):
            if transfer is None:
                transform(wave[m], plan, False)
            else:
                waves.fresnel(wave[m], transfer[1], ramps[0], plan)

        if probe_sums is not None:
            if shifts is None:
                refinement.add_probe_sums(canvas, corner, wave, modes, probe_sums, plan)
            else:
                refinement.add_shifted_probe_sums(
                    canvas, corner, wave, probe_sums, plan, ramps[1], work.plane
                )

        table[i, 1] = waves.descend(q, wave, modes, plan, constants)
        if descent is not None:
            waves.add_to_window(descent, corner, wave[0], plan)
        if levels is not None:
            if shifts is not None:
                weigh(q, levels.intensity, levels.grids)
            if refine_positions is not None:
                terms = table[i, 2:]
                refinement.position_terms(
                    canvas, corner, wave[0], levels.intensity, plan, constants, terms
                )
            v_cycle(wave[0], levels, canvas, corner, constants)
