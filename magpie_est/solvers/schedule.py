"""``alpha="auto"``: a step that begins bold, and calms each time that the image only jitters."""

import math

import numpy as np

from ..arrays import Array, HostArray, to_host
from ..physics.projection import intensity
from ..scan import Scan
from ..scan.canvas import typical_step
from ..scan.noise import signal_and_noise
from ..state import State

NEGLIGIBLE_MISFIT = 1e-9
FAIR = 0.15  # of the mean frame's misfit above the noise; a right model leaves less
CAUTION = 0.115
MOST_OVERWRITTEN = 0.15  # of its window by one frame, beyond which even rPIE can be unstable
WELL_LIT = 0.9  # of the beam's light, in the area that a frame lights well
LEAST_OVERLAP = 1.5  # frames that light a pixel; with fewer the phase is not unique
# With fewer frames most of the image is dimly lit edge, which takes up a refined probe's errors.
FEW_FRAMES = 32
RISE = 3.0
CALM = 8.0  # a stage at this alpha or above is the last that the fit needs
CALMEST = 30.0  # any calmer, and a fit that is told to go on could not


def windows_per_pixel(window: tuple[int, ...], positions: HostArray) -> float:
    return min(max(math.prod(window) / (typical_step(positions) or 1) ** 2, 1), len(positions))


def redundancy(probe: Array, positions: HostArray) -> float:
    """The light that a pixel gets in an epoch, over the probe's peak."""
    light = intensity(to_host(probe).astype(complex).reshape(-1, *probe.shape[-2:]))
    return windows_per_pixel(light.shape, positions) * float(light.mean() / light.max())


def frames_per_pixel(probe: Array, positions: HostArray) -> float:
    """The overlap: how many frames light a pixel well."""
    light = np.sort(to_host(intensity(probe)).ravel())[::-1]
    area = np.searchsorted(np.cumsum(light), WELL_LIT * light.sum()) + 1
    return float(area / light.size * windows_per_pixel(probe.shape[1:], positions))


def begin(state: State, scan: Scan) -> tuple[float, float]:
    """The first alpha, and the misfit above which a fit is far from its noise floor.

    The step is bold where the scan is sparse and its signal stands far above its noise.
    The noise of a bold step stays in dimly lit pixels, so no later calm makes up for it.
    """
    light = to_host(intensity(state.probe)).astype(float)
    light /= light.max()
    lit = redundancy(state.probe, state.positions)
    signal, noise = signal_and_noise(scan)
    alpha = CAUTION * max(lit**0.5, lit) * noise**0.4 / max(signal, 1e-12)
    alpha = max(alpha, 1e-3)
    if state.probe_power is not None and len(state.positions) < FEW_FRAMES:
        alpha = 1.0
    while alpha < 1 and np.mean(light / (alpha * (1 - light) + light)) > MOST_OVERWRITTEN:
        alpha *= 1.2
    return float(f"{min(alpha, 1):.2g}"), noise + FAIR * (signal - noise)


def calmer(alpha: float, *, only_noise_is_left: bool) -> float:
    risen = max(RISE * alpha, 1.0 if only_noise_is_left else 0.0)
    return float(f"{max(min(risen, CALMEST), alpha):.2g}")


def epochs_left(state: State) -> int:
    """A guess. Each stage takes about a third as long as all before it."""
    stages = math.ceil(max(math.log(CALM / max(state.alpha or 1, 1 / RISE), RISE), 0))
    return round((stages + 0.5) * max(state.epoch / 3, 4))


def split(alpha: float | None) -> tuple[float, float]:
    """rPIE's alpha, and the step. Above 1, alpha itself would not damp the brightest pixels."""
    return min(alpha or 0, 1.0), 1 / max(alpha or 0, 1.0)
