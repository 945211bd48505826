"""``coarse_correction="auto"``: whether the paper's sweep is safe for a probe and a scan."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..arrays import is_foreign, namespace, to_host
from ..engines import DEFAULT_MEMORY_BUDGET, SweepRule, Workload, make_engine
from ..engines.portable import model_frames
from ..multigrid import v_cycle
from ..scan import Scan, access
from ..scan.canvas import Canvas
from ..state import State
from .schedule import NEGLIGIBLE_MISFIT, windows_per_pixel
from .stopping import has_stalled

# Of a uniform error, the share that coarse grids correct in one window, and in all over a pixel.
SURELY_SAFE = 0.3, 1.5
TOO_DENSE_TO_TRY = 12.0
TRIAL_FRAMES, TRIAL_EPOCHS = 36, 18
LAG = 1.5  # how far the paper's misfit may stay above the gated one's
FAR_ABOVE_NOISE = 100.0  # times the misfit that noise explains; a noisy fit ends within a few


def _trial_misfits(state: State, rule: SweepRule, scan: Scan) -> list[float]:
    """The misfits of both corrections, when started next to an exact solution.

    It runs on the host, since a device is slow at one small frame after another.
    """
    positions = scan.positions[access.middle_frames(scan, TRIAL_FRAMES)]
    canvas, rng = Canvas.around(positions, scan.frame_shape), np.random.default_rng(0)
    probe, u = to_host(state.probe), to_host(rule.levels(state.probe)[0].regularization)
    rule = SweepRule(1.0, 0.0, lambda _: u, rule.n_levels, rule.coherent)
    phase, real, imag = rng.normal(size=(3, 1, *canvas.shape))
    truth, start = (
        (np.exp(1j * phase) * (1 + error * (real + 1j * imag))).astype(probe.dtype)
        for error in (0, 1e-2)
    )
    exact = State(
        canvas=canvas, geometry=state.geometry, object=truth, probe=probe, positions=positions
    )
    frames = model_frames(exact, DEFAULT_MEMORY_BUDGET)
    work = Workload(Scan(frames, positions, dc="corner", geometry=state.geometry))
    misfits = []
    engine = (
        "array" if is_foreign(state.probe) else "compiled"
    )  # which a device's fit never compiles
    with closing(make_engine(engine, work, exact)) as runner, np.errstate(all="ignore"):
        for gated in (False, True):
            trial = replace(exact, object=start).copy()
            for trial.epoch in range(TRIAL_EPOCHS):
                outcome = runner.sweep(trial, replace(rule, gated=gated))
            misfits.append(outcome.measures.misfit)
    return misfits


def paper_is_safe(state: State, rule: SweepRule, work: Workload) -> bool:
    """Whatever the paper does not cover is gated, as is whatever cannot be shown to be safe."""
    if not rule.n_levels:
        return True
    if rule.probe_step or rule.refine_positions or state.object.shape[0] > 1:
        return False
    levels, xp = rule.levels(state.probe), namespace(state.probe)
    light = levels[0].intensity
    coarse = float(xp.mean(v_cycle(light, levels) - v_cycle(light, levels[:1])))
    load = coarse * windows_per_pixel(light.shape, state.positions)
    if coarse <= SURELY_SAFE[0] and load <= SURELY_SAFE[1]:
        return True
    if load > TOO_DENSE_TO_TRY:
        return False
    paper, gated = work.once(lambda: _trial_misfits(state, rule, work.scan))
    return paper <= LAG * gated


def is_slipping(misfits: list[float]) -> bool:
    """Whether the misfit has risen by more than a sweep's randomness, or rounding, explains."""
    return bool(misfits) and misfits[-1] > 1.3 * min(misfits) + 1e-9


def is_trapped(misfits: list[float], noise: Callable[[], float]) -> bool:
    """Whether the misfit has stopped falling, far above the share of it that `noise` explains."""
    if not has_stalled(misfits) or misfits[-1] < NEGLIGIBLE_MISFIT:
        return False
    return misfits[-1] > FAR_ABOVE_NOISE * noise()
