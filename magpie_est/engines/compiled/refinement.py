"""Kernels that gather what a frame says about the probe and about its own position."""

from ...arrays import HostArray, Shape
from ...physics.probe_refinement import ProbeSums
from ..jit import kernel
from .fft import Plan, transform
from .simd import LANES, conj, dot, load, load_clipped, splat, store, total
from .waves import Constants, ramp_at, window_row


@kernel
def add_probe_sums(
    canvas: HostArray,
    corner: Shape,
    error: HostArray,
    modes: tuple[int, ...],
    sums: ProbeSums,
    plan: Plan,
) -> None:
    """Add a frame on whole pixels to `sums`."""
    for r in range(plan.height):
        window, curvature = window_row(canvas, corner, r, plan.width), sums.curvature[r]
        for j in range(0, plan.width, LANES):
            z = load_clipped(window, j)
            store(curvature, j, load(curvature, j) + dot(z, z))
            for m in range(len(modes)):
                out = sums.descent[m, r]
                store(out, j, load(out, j) + conj(z) * load(error[m, r], j))


@kernel
def add_shifted_probe_sums(
    canvas: HostArray,
    corner: Shape,
    error: HostArray,
    sums: ProbeSums,
    plan: Plan,
    ramp: HostArray,
    scratch: HostArray,
) -> None:
    """The same, shifted back by `ramp`. The descent stays a spectrum: one inverse FFT per group."""
    for m in range(len(error)):
        for r in range(plan.height):
            window, curvature = window_row(canvas, corner, r, plan.width), sums.curvature[r]
            for j in range(0, plan.width, LANES):
                z = load_clipped(window, j)
                store(scratch[r], j, conj(z) * load(error[m, r], j))
                if m == 0:
                    store(curvature, j, load(curvature, j) + dot(z, z))
        transform(scratch, plan, True)
        for r in range(plan.height):
            out = sums.descent[m, r]
            for j in range(0, plan.width, LANES):
                store(out, j, load(out, j) + load(scratch[r], j) * ramp_at(ramp, r, j))


@kernel
def position_terms(
    canvas: HostArray,
    corner: Shape,
    descent: HostArray,
    intensity: HostArray,
    plan: Plan,
    numbers: Constants,
    out: HostArray,
) -> None:
    """The pulls and curvatures of `physics.position_refinement`, added to `out`."""
    width = plan.width
    for r in range(1, plan.height - 1):
        above, below = (
            window_row(canvas, corner, r - 1, width),
            window_row(canvas, corner, r + 1, width),
        )
        z, g, light = (
            window_row(canvas, corner, r, width),
            descent[r, : width - 1],
            intensity[r, : width - 1],
        )
        pull_down = pull_across = curve_down = curve_across = splat(numbers.zero)
        for j in range(1, width - 1, LANES):
            down = load_clipped(below, j) - load_clipped(above, j)
            across = load_clipped(z, j + 1) - load_clipped(z, j - 1)
            pull, weight = load_clipped(g, j), load_clipped(light, j)
            pull_down = pull_down + dot(down, pull)
            pull_across = pull_across + dot(across, pull)
            curve_down = curve_down + weight * dot(down, down)
            curve_across = curve_across + weight * dot(across, across)
        out[0] += 0.5 * total(pull_down)
        out[1] += 0.5 * total(pull_across)
        out[2] += 0.25 * total(curve_down)
        out[3] += 0.25 * total(curve_across)
