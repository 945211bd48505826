"""Refining the probe, and fixing what the data leave open about it. Probes are (modes, h, w)."""

import math
from typing import NamedTuple

import numpy as np
from array_api_compat import device

from ..arrays import Array, HostArray, abs2, divide, namespace, real_dtype, tiny, zeros
from .projection import intensity
from .propagation import fft2

STEP_PER_FRAME = 0.1
MAX_STEP = 0.7  # a full step would leave the noise of the last group in the probe
DAMPING = 0.2
NEW_MODE_POWER = 0.02
BEAM_HOLDS = 0.85  # of the light, within its radius


class ProbeSums(NamedTuple):
    """What a group of frames says about the probe."""

    descent: Array  # the sum of conj(z_k) (R_k - Q z_k)
    curvature: Array  # the sum of |z_k|^2

    @staticmethod
    def zero(probe: Array) -> "ProbeSums":
        return ProbeSums(
            zeros(probe.shape, probe), zeros(probe.shape[1:], probe, real_dtype(probe))
        )

    def plus(self, other: "ProbeSums") -> "ProbeSums":
        return ProbeSums(self.descent + other.descent, self.curvature + other.curvature)


def relaxation(epoch: int) -> float:
    """Longer steps while the probe is far off and noise does not matter yet. They stay below 2."""
    return 1 + 1.2 * 0.5 ** (epoch / 3)


def step_length(n_frames: int) -> float:
    return min(MAX_STEP, STEP_PER_FRAME * n_frames)


def step_probe(probe: Array, sums: ProbeSums, length: float) -> Array:
    """A damped least-squares step: rPIE with the roles of probe and object exchanged."""
    xp = namespace(probe)
    damped = (1 - DAMPING) * sums.curvature + (DAMPING * xp.max(sums.curvature) + tiny(probe))
    return probe + sums.descent * (length / damped)


def power(probe: Array) -> Array:
    return namespace(probe).sum(abs2(probe))


def orthogonal_mixing(probe: Array) -> Array:
    """The unitary matrix that makes the modes orthogonal, strongest first."""
    xp = namespace(probe)
    flat = xp.reshape(probe, (probe.shape[0], -1))
    _, vectors = xp.linalg.eigh(flat @ xp.conj(flat).T)
    vectors = xp.flip(vectors, axis=1)
    # Libraries choose an eigenvector's phase differently, so make the diagonal real.
    diagonal = xp.linalg.diagonal(vectors)
    return xp.conj(vectors * divide(xp.conj(diagonal), xp.abs(diagonal), fill=1.0)).T


def mix(mixing: Array, waves: Array) -> Array:
    """Recombine the modes of (..., modes, h, w)."""
    xp = namespace(waves)
    return xp.reshape(mixing @ xp.reshape(waves, (*waves.shape[:-2], -1)), waves.shape)


def orthogonalize(probe: Array) -> Array:
    """The same mixed state as orthogonal modes."""
    return mix(orthogonal_mixing(probe), probe)


def _coordinates(probe: Array) -> tuple[Array, Array]:
    xp = namespace(probe)
    rows, columns = (
        xp.arange(n, dtype=real_dtype(probe), device=device(probe)) for n in probe.shape[-2:]
    )
    return rows[:, None], columns[None, :]


def centroid(probe: Array) -> Array:
    """The (row, column) of the light's centre."""
    xp = namespace(probe)
    light = intensity(probe)
    return xp.stack([xp.sum(light * axis) for axis in _coordinates(probe)]) / xp.sum(light)


def bright_field(probe: HostArray, share: float) -> HostArray:
    """Where the probe's far field has over this share of its typical brightness."""
    light = intensity(fft2(probe))
    return light > share * np.average(light, weights=light)


def share_at_rim(probe: HostArray) -> float:
    """The share of the probe's light in the outer eighth of the window on each side."""
    light = intensity(probe)
    middle = light[*(slice(n // 8, n - n // 8) for n in light.shape)]
    return float(1 - middle.sum() / light.sum())


def radius_of(probe: HostArray) -> float:
    light = intensity(probe)
    radii = np.hypot(*(np.indices(light.shape) - centroid(probe)[:, None, None]))
    return float(np.quantile(radii, BEAM_HOLDS, weights=light, method="inverted_cdf"))


def aperture(probe: HostArray) -> float:
    """The rms spread of the beam's directions, in cycles per pixel."""
    spectrum = np.fft.fftshift(np.fft.fft2(probe), axes=(1, 2))
    weights, centre = intensity(spectrum), centroid(spectrum)
    squares = [((x - c) / x.size) ** 2 for x, c in zip(_coordinates(spectrum), centre, strict=True)]
    return math.sqrt(np.average(squares[0] + squares[1], weights=weights))


def with_modes(probe: Array, n_modes: int) -> Array:
    """Keep the strongest `n_modes`, or add weak ones: the first mode times low-order waves."""
    xp = namespace(probe)
    if n_modes <= probe.shape[0]:
        return orthogonalize(probe)[:n_modes, ...]
    main, centre = probe[:1, ...], centroid(probe)
    offsets = [axis - centre[i] for i, axis in enumerate(_coordinates(probe))]
    rows, columns = (
        divide(x, xp.sqrt(xp.sum(intensity(main) * x * x) / power(main))) for x in offsets
    )
    orders = [(total - j, j) for total in range(1, n_modes) for j in range(total + 1)]
    modes = [probe]
    for i, j in orders[: n_modes - probe.shape[0]]:
        mode = main * (xp.exp(xp.astype(i * rows + j * columns, probe.dtype) * 1j) - math.exp(-0.5))
        modes.append(mode * xp.sqrt(NEW_MODE_POWER * power(main) / power(mode)))
    return orthogonalize(xp.concat(modes))
