"""The beam on a sample that slopes: its defocus follows the position.

The probe's variations describe that. A sweep moves them freely, and they are then put back among
the beams that differ by their defocus alone. Free ones would take up the sample's broad phase.
"""

import numpy as np

from ..arrays import move, namespace, to_host
from ..probes import with_defocus
from ..state import State

N_VARIATIONS = 4  # which follow the defocus to about two radians rms across the pupil
N_SAMPLES = 13  # frames from one end of the slope to the other, which stand for all
WEIGHT = 0.3  # rms; with larger weights, the variations take up the broad phase within one sweep


def follow_slope(state: State) -> None:
    """Make each frame's beam the same one, at that frame's defocus."""
    assert state.focus_slope is not None
    defocus = (state.given_positions - state.given_positions.mean(axis=0)) @ state.focus_slope
    even = np.linspace(defocus.min(), defocus.max(), N_SAMPLES)
    frames = np.abs(defocus[:, None] - even).argmin(axis=0)
    samples, beam = defocus[frames], to_host(state.probe[0, ...])
    if state.weights is not None and state.weights.any():
        beams = beam + np.tensordot(state.weights[frames], to_host(state.variations), 1)
        beam = np.mean([with_defocus(x, -d) for x, d in zip(beams, samples, strict=True)], axis=0)

    # The first mode is the mean of the beams, and the variations are their principal components.
    beams = np.array([with_defocus(beam, d).ravel() for d in samples])
    changes = beams - beams.mean(axis=0)
    shares = np.linalg.eigh(changes @ changes.conj().T)[1][:, -N_VARIATIONS:] * N_SAMPLES**0.5
    waves = np.vstack([beams.mean(axis=0), shares.conj().T @ changes / N_SAMPLES])
    waves = move(waves.reshape(-1, *beam.shape), state.probe, state.probe.dtype)
    state.probe = namespace(waves).concat([waves[:1, ...], state.probe[1:, ...]])
    state.variations = waves[1:, ...] / WEIGHT
    weights = [np.interp(defocus, samples, WEIGHT * share) for share in shares.T]
    state.weights = np.stack(weights, axis=1).astype(complex)
