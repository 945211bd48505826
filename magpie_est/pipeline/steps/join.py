"""The offsets of scans that were joined, from where their own images overlap."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from ...arrays import HostArray
from ...estimators import MAGPIE, fitted
from ...physics.projection import intensity
from ...physics.windows import coverage
from ...record import Record
from ...report import correction, doubt
from ...scan import Scan, access
from .. import limits
from ..job import Job
from ..trials import TRIAL


class Picture(NamedTuple):
    detail: HostArray  # of the phase and the magnitude, and 0 where it is not well lit
    lit: HostArray
    origin: HostArray


def _picture(job: Job, part: Scan) -> Picture:
    """All parts are fitted with one fixed probe, or each image would drift with its own."""
    model = MAGPIE(**job.parameters | TRIAL).set_params(refine_probe=False, refine_positions=False)
    model.set_params(n_probe_modes=None, n_probe_variations=0)
    state = fitted.first_state(model, part)
    state = fitted.advanced(model, state, part, [1] * 2 * limits.EPOCHS + [3, 9]) or state
    spot = intensity(state.probe)
    corners = state.canvas.place(state.positions, spot.shape).corners
    light = coverage(state.canvas.shape, spot, corners)
    lit = light > np.sum(light**2) / light.sum() / 2
    fine, coarse = (ndimage.gaussian_filter(state.image, 2 * blur) for blur in limits.BLURS)
    detail = np.log((fine + 1e-9) / (coarse + 1e-9)).astype(complex)
    return Picture(lit * (detail - detail[lit].mean()), 1.0 * lit, np.array(state.canvas.origin))


def _match(fixed: Picture, moving: Picture) -> tuple[float, HostArray]:
    """Their correlation at the best move of one of them, and that move."""

    def overlap(a: HostArray, b: HostArray) -> HostArray:
        return np.maximum(signal.correlate(a, b, method="fft").real, 0) + 1e-9

    area = overlap(fixed.lit, moving.lit)
    powers = overlap(abs(fixed.detail) ** 2, moving.lit) * overlap(
        fixed.lit, abs(moving.detail) ** 2
    )
    alike = np.minimum(
        overlap(fixed.detail, moving.detail) / np.sqrt(powers), 1 - limits.NEGLIGIBLE
    )
    alike *= area > limits.EXPLAINED * min(fixed.lit.sum(), moving.lit.sum())
    best = np.unravel_index(np.argmax(np.arctanh(alike) * np.sqrt(area)), area.shape)
    # A crystal matches itself in many places, of which the nearest to the given one is taken.
    is_peak = (alike == ndimage.maximum_filter(alike, 3)) & (
        alike >= (1 - limits.FEW) * alike[best]
    )
    peaks = np.argwhere(is_peak & (area >= area[best] / 4))
    peaks = peaks if len(peaks) else np.array([best])
    moves = peaks + 1 - moving.lit.shape + fixed.origin - moving.origin
    nearest = np.argmin(np.hypot(*moves.T))
    around = np.pad(alike, 1)[*(slice(i, i + 3) for i in peaks[nearest])]
    lines = np.array([around[:, 1], around[1]])
    fraction = lines @ [-0.5, 0, 0.5] / np.maximum(lines @ [-1, 2, -1], 1e-9)
    return float(around[1, 1]), moves[nearest] + np.clip(fraction, -0.5, 0.5)


def align(job: Job) -> Record:
    parts = access.parts(job.scan)
    if not parts.any() or job.record.positions is not None:
        return job.record
    scan = access.on_host(job.scan).with_probe(job.trials.probe_of(job.trial))
    pictures = {
        int(n): _picture(job, access.moved(scan[parts == n], scan.positions[parts == n]))
        for n in np.unique(parts)
    }
    offsets = {min(pictures): np.zeros(2)}
    matches: dict[tuple[int, int], tuple[float, HostArray]] = {}
    while waiting := pictures.keys() - offsets:
        last = list(offsets)[-1]
        matches |= {(last, n): _match(pictures[last], pictures[n]) for n in waiting}
        placed, n = max((x for x in matches if x[1] in waiting), key=lambda x: matches[x][0])
        if matches[placed, n][0] < 1 - limits.SOUND:
            break
        offsets[n] = offsets[placed] + matches[placed, n][1]
    moves = np.array([offsets.get(n, np.zeros(2)) for n in range(parts.max() + 1)])
    listed = ", ".join(f"({row:+.1f}, {column:+.1f})" for row, column in moves[1:])
    sentence = f"Joined {len(moves)} scans, having moved those after the first by {listed} pixels."
    record = job.record.moved(moves[parts]).noting(
        correction("joined", sentence, offsets=moves.tolist())
    )
    if not waiting:
        return record
    sentence = (
        f"The image of scan {min(waiting) + 1} matches no other, so it lies where it was given."
    )
    return record.noting(doubt("unmatched", sentence, "Join only scans whose fields overlap."))
