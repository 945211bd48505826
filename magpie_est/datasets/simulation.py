"""From an object and a probe to a scan."""

import math
from typing import Any

import numpy as np

from ..arrays import HostArray, on_their_device, to_host
from ..engines.portable import model_frames
from ..probes import zone_plate
from ..scan import Geometry, Scan
from ..scan.canvas import choose_canvas, raster_positions
from ..scan.checks import as_finite_complex, check_positions
from ..scan.geometry import for_frames
from ..state import State
from .objects import circuit_object, photo_object

SIMULATION_BUDGET = 2**26


def spiral_positions(n_frames: int, step: float) -> HostArray:
    """A Fermat spiral with one position per `step` squared, moved so that its minima are 0."""
    if n_frames < 1 or not step > 0:
        raise ValueError(f"n_frames and step must be positive; got {n_frames} and {step}.")
    k = np.arange(n_frames)
    points = step * np.sqrt(k / np.pi) * np.exp(1j * k * np.pi * (3 - math.sqrt(5)))
    positions = np.stack([points.imag, points.real], axis=1)
    return positions - positions.min(axis=0)


def poisson_noise(frames: HostArray, eta: float, *, random_state: Any = None) -> HostArray:
    """The paper's noise, ``eta * Poisson(frames / eta)``. With `eta` 0 there is none."""
    if not 0 <= eta < math.inf:
        raise ValueError(f"The noise level eta must be 0 or more; got {eta!r}.")
    noisy = np.array(frames, dtype=np.result_type(frames, np.float32))
    rng = np.random.default_rng(random_state)
    for frame in noisy if eta else ():
        frame[...] = eta * rng.poisson(frame / eta)
    return noisy


@on_their_device
def simulate(
    truth: Any,
    probe: Any,
    positions: Any,
    *,
    noise: float = 0.0,
    geometry: Geometry | None = None,
    random_state: Any = None,
) -> Scan:
    """Measure an object.

    Parameters
    ----------
    truth : array of shape (H, W)
    probe : array of shape (h, w) or (modes, h, w)
    positions : array of shape (N, 2)
        The windows' top-left corners in `truth`.
    noise : float, default 0
        The level of `poisson_noise`.
    geometry : Geometry, optional
        Needed for the near field.
    random_state : int, optional

    Returns
    -------
    Scan
        Of NumPy arrays, with the probe, on the canvas of `truth`.
    """
    probe = to_host(as_finite_complex("probe", probe))
    truth = np.ascontiguousarray(to_host(as_finite_complex("truth", truth)), dtype=probe.dtype)
    if truth.ndim != 2 or probe.ndim not in (2, 3):
        raise ValueError(
            f"truth must be 2-D and probe 2-D or 3-D; got {truth.shape}, {probe.shape}."
        )
    window = probe.shape[-2:]
    positions = check_positions(positions, len(positions))
    canvas = choose_canvas(positions, window, truth.shape, math.inf)
    state = State(
        canvas=canvas,
        geometry=geometry and for_frames(geometry, window),
        object=truth[None],
        probe=probe.reshape(-1, *window),
        positions=positions,
    )
    frames = model_frames(state, SIMULATION_BUDGET)
    return Scan(
        poisson_noise(frames, noise, random_state=random_state),
        positions,
        probe=probe,
        dc="center" if geometry and geometry.near_field else "corner",
        object_shape=canvas.shape,
        geometry=geometry,
    )


def make_scan(
    kind: str = "photo",
    *,
    object_size: int = 512,
    frame_size: int = 128,
    overlap_ratio: float = 0.5,
    noise: float = 0.05,
    random_state: Any = None,
) -> tuple[Scan, HostArray]:
    """A raster scan of a built-in object under a zone plate, like the paper's section 5.

    Parameters
    ----------
    kind : {"photo", "circuit"}, default "photo"
    object_size, frame_size : int
        Sides of the square object and frames.
    overlap_ratio : float, default 0.5
    noise : float, default 0.05
        The level of `poisson_noise`.
    random_state : int, optional
        Seeds the noise.

    Returns
    -------
    scan : Scan
    truth : ndarray of shape (object_size, object_size)
    """
    makers = {"photo": photo_object, "circuit": circuit_object}
    if kind not in makers:
        raise ValueError(f"kind must be 'photo' or 'circuit'; got {kind!r}.")
    if not 4 <= frame_size <= object_size:
        raise ValueError(
            f"frame_size must be from 4 to object_size={object_size}; got {frame_size}."
        )
    truth, window = makers[kind]((object_size, object_size)), (frame_size, frame_size)
    step = raster_positions((2, 2), window, overlap_ratio)[-1, 0]
    count = int((object_size - frame_size) // step) + 1
    positions = raster_positions((count, count), window, overlap_ratio)
    probe = 2 * zone_plate(window, defocus=frame_size * 0.5e-6, roughness=0.9)
    return simulate(truth, probe, positions, noise=noise, random_state=random_state), truth
