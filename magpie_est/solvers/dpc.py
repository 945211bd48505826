"""A start for the object from the frames' centres of mass: differential phase contrast.

A far-field frame's centre of mass, less the probe's own, is the slope of the phase under the beam.
"""

import numpy as np

from ..arrays import Array, HostArray, move, namespace, to_host
from ..engines import Workload
from ..physics import moments
from ..physics.probe_refinement import centroid
from ..physics.projection import intensity
from ..scan import Scan, access
from ..scan.canvas import Canvas, typical_step
from ..scan.statistics import typical_counts
from .beam import local_median, nearby
from .splines import Splines

MAX_KNOTS = 96  # along an axis
KNOT_STEPS = 2  # scan steps from one knot to the next
UNCORRECTED = 0.35  # of absorption's false phase, where the steps are within the beam's radius


def centres_of_mass(scan: Scan, reference: HostArray) -> HostArray:
    """Per frame: its slope in radians per pixel along each axis, and its counts.

    Slopes are relative to the model's frame `reference`, seen through the same mask.
    """
    slopes = moments.slopes(scan.frame_shape)
    levers = access.to_stored_layout(scan, np.concatenate([slopes, np.ones_like(slopes[:1])]))
    reference = access.to_stored_layout(scan, reference / reference.sum())
    levers = levers.reshape(3, -1).T
    weighted, measured, expected = reference.reshape(-1, 1) * levers, [], []
    for counts, valid in access.read(scan, np.arange(len(scan))):
        xp, n = namespace(counts), counts.shape[0]
        own = np.broadcast_to(weighted.sum(axis=0), (n, 3))
        if valid is not None:
            counts = xp.where(valid, counts, 0.0)
            mask = xp.reshape(xp.astype(move(valid, counts), counts.dtype), (-1, len(levers)))
            own = np.broadcast_to(to_host(mask @ move(weighted, mask, mask.dtype)), (n, 3))
        measured.append(xp.reshape(counts, (n, -1)) @ move(levers, counts, counts.dtype))
        expected.append(own)
    ours, theirs = to_host(xp.concat(measured)).astype(float), np.concatenate(expected)
    usable = ((ours[:, 2] > 0) & (theirs[:, 2] > 0))[:, None]
    with np.errstate(all="ignore"):
        slope = ours[:, :2] / ours[:, 2:] - theirs[:, :2] / theirs[:, 2:]
    return np.where(usable, np.hstack([slope, ours[:, 2:]]), 0)


def integrate(
    centres: HostArray,
    slopes: HostArray,
    weights: HostArray,
    doubt: float,
    whole: Canvas,
    part: Canvas,
) -> HostArray:
    """The smooth phase on `part` that best has these `slopes` at these `centres`.

    It is shrunk towards flat, and all the way if it varies by less than `doubt` radians rms.
    """
    spacing = np.maximum(
        KNOT_STEPS * max(typical_step(centres), 1), np.divide(whole.shape, MAX_KNOTS)
    )
    splines = Splines(centres, weights, whole, spacing)
    coefficients = splines.integral(slopes)
    coefficients *= max(1 - doubt**2 / (np.var(splines.at_frames(coefficients)) or 1), 0)
    return splines.on(part, coefficients)


def fanning(modes: HostArray) -> HostArray:
    """The 2 x 2 map from the slope of the counts' logarithm to the centre of mass's move."""
    light = intensity(modes)
    offsets = np.indices(light.shape) - centroid(modes)[:, None, None]
    turned = np.fft.ifft2(moments.slopes(light.shape)[:, None] * np.fft.fft2(modes))
    flow = np.sum(modes.conj() * turned, axis=1).real
    return np.einsum("ayx,byx->ab", flow, offsets) / light.sum()


def from_absorption(
    modes: HostArray, centres: HostArray, counts: HostArray
) -> tuple[HostArray, float]:
    """The slopes that absorption alone would give, and the error that they leave in the phase.

    Each side of a defocused beam goes its own way, so to dim one side moves the centre of mass.
    """
    light, turning = intensity(modes), fanning(modes)
    offsets = np.indices(light.shape) - centroid(modes)[:, None, None]
    usual = local_median(counts, centres, counts > 0)
    logs = np.log(np.where((counts > usual / 2) & (counts < 2 * usual), counts, usual))
    near = nearby(np.arange(len(logs)), centres, np.ones(len(logs), bool))
    around = centres[near] - centres[near].mean(axis=1, keepdims=True)
    gradients = np.einsum("kan,kn->ka", np.linalg.pinv(around, 0.1), logs[near])
    radius = max(np.sqrt(np.sum(light * offsets**2) / light.sum() / 2), 1)
    left = min(UNCORRECTED * max(typical_step(centres) / radius, 1), 1.2)
    return gradients @ turning.T, float(left * np.linalg.norm(turning, 2) * np.std(logs))


def aimed(probe: Array, work: Workload) -> Array:
    """`probe`, tilted towards the mean frame. The object would otherwise take that as a ramp."""
    scan, statistics = work.scan, work.statistics
    seen = access.to_model_layout(scan, statistics.n_valid)
    modes = to_host(probe).astype(complex).reshape(-1, *scan.frame_shape)
    frames = access.to_model_layout(scan, statistics.mean_frame), intensity(np.fft.fft2(modes))
    if not all(np.vdot(seen, frame) > 0 for frame in frames):
        return probe
    slopes = moments.slopes(scan.frame_shape)
    wanted, own = (np.tensordot(slopes, seen * x) / np.vdot(seen, x) for x in frames)
    false_slopes, _ = from_absorption(modes, scan.positions, statistics.totals)
    wanted -= np.average(false_slopes, axis=0, weights=statistics.totals.clip(0))
    tilt = np.tensordot(wanted - own, np.indices(scan.frame_shape), 1)
    return probe * move(np.exp(1j * (tilt - tilt.mean())), probe, probe.dtype)


def dpc_phase(work: Workload, probe: Array) -> HostArray:
    """The phase on this process's part of the canvas."""
    modes = to_host(probe).astype(complex)
    found = work.all_frames(centres_of_mass(work.own, intensity(np.fft.fft2(modes))))
    counts = found[:, 2]
    weights = np.minimum(counts / typical_counts(counts), 1)
    centres = work.scan.positions + centroid(modes)
    false_slopes, doubt = from_absorption(modes, centres, counts)
    slopes = found[:, :2] - false_slopes
    return integrate(centres, slopes, weights, doubt, access.canvas(work.scan), work.canvas)
