"""Kernels that gather what a frame says about the probe and about its own position."""

from ..._arrays import HostArray
from ..jit import kernel
from .arithmetic import abs2, window_row
from .fft import Plan, transform


@kernel
def add_probe_curvature(canvas: HostArray, corner: HostArray, total: HostArray, plan: Plan) -> None:
    """``total += |z|^2``."""
    for r in range(plan.height):
        z, out = window_row(canvas, corner, r), total[r]
        for j in range(plan.width):
            out[j] += abs2(z[j])


@kernel
def add_probe_descent(
    canvas: HostArray, corner: HostArray, error: HostArray, total: HostArray, plan: Plan
) -> None:
    """``total += conj(z) error``, for one mode."""
    for r in range(plan.height):
        z, row, out = window_row(canvas, corner, r), error[r], total[r]
        for j in range(plan.width):
            out[j] += z[j].conjugate() * row[j]


@kernel
def add_unshifted_spectrum(plane: HostArray, ramp: HostArray, total: HostArray, plan: Plan) -> None:
    """Add the spectrum of `plane` times `ramp`, and clear `plane`.

    Summing spectra saves an inverse FFT per frame: the group needs only one.
    """
    transform(plane, plan, True)
    across = ramp[1]
    for r in range(plan.height):
        down, row, out = ramp[0, r], plane[r], total[r]
        for j in range(plan.width):
            out[j] += row[j] * (down * across[j])
            row[j] = 0


@kernel
def position_terms(
    canvas: HostArray,
    corner: HostArray,
    descent: HostArray,
    intensity: HostArray,
    plan: Plan,
    constants: HostArray,
    out: HostArray,
) -> None:
    """The pulls and curvatures of `physics.position_refinement`, added to `out`."""
    for r in range(1, plan.height - 1):
        above, below = window_row(canvas, corner, r - 1), window_row(canvas, corner, r + 1)
        z, g, light = window_row(canvas, corner, r), descent[r], intensity[r]
        pull_down = pull_across = curve_down = curve_across = constants[0]
        for j in range(plan.width - 2):
            down, across = below[j + 1] - above[j + 1], z[j + 2] - z[j]
            pull_down += (down.conjugate() * g[j + 1]).real
            pull_across += (across.conjugate() * g[j + 1]).real
            curve_down += light[j + 1] * abs2(down)
            curve_across += light[j + 1] * abs2(across)
        out[0] += 0.5 * pull_down
        out[1] += 0.5 * pull_across
        out[2] += 0.25 * curve_down
        out[3] += 0.25 * curve_across
