"""Ours and the other programs behind one call, each with its own speed options on.

A solver takes (scan, epochs, after_epoch, **settings), with frames in the order of an FFT.
`after_epoch` gets a function that returns the object and the probe in our conventions.
"""

import contextlib
import io
import logging
import sys
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any
from unittest.mock import MagicMock

import numpy as np

from magpie_est import MAGPIE, Scan


def magpie(
    scan: Scan, epochs: int, after_epoch: Callable, blind: bool = False, **settings: Any
) -> None:
    def callback(model: MAGPIE) -> None:
        after_epoch(lambda: (model.reconstruction_, model.probe_))

    fresh = Scan(scan.frames, scan.positions, probe=scan.probe)  # validation is on the clock
    MAGPIE(
        max_iter=epochs, tol=0, refine_probe=blind, callback=callback, random_state=0, **settings
    ).fit(fresh)


def ptylab(
    scan: Scan,
    epochs: int,
    after_epoch: Callable,
    engine: str,
    blind: bool = False,
    gaps: Sequence[float] = (),
    **settings: Any,
) -> None:
    import PtyLab

    side, (height, width) = scan.frame_shape[0], scan.object_shape
    canvas = max(height, width)
    data = PtyLab.ExperimentalData(None, "CPM")
    # These lengths make the object's pixel 1, so that the encoder is in pixels from the middle.
    wavelength = scan.geometry.wavelength / scan.geometry.pixel_size[0] if gaps else 1.0
    vars(data).update(
        wavelength=wavelength,
        zo=side / wavelength,
        dxd=1.0,
        encoder=scan.positions + side // 2 - canvas // 2,
    )
    vars(data).update(
        dict.fromkeys(["entrancePupilDiameter", "spectralDensity", "theta", "emptyBeam"])
    )
    data.ptychogram = np.fft.fftshift(scan.frames, (1, 2))
    data._setData()
    params = PtyLab.Params()
    params.fftshiftSwitch = params.saveMemory = not gaps  # its multislice needs the plain layout
    state = PtyLab.Reconstruction(data, params)
    state.No = canvas
    if gaps:
        state.nslice, state.dz, state.refrIndex = (
            len(gaps) + 1,
            gaps[0] / scan.geometry.pixel_size[0],
            1,
        )
    state.initializeObjectProbe()
    np.testing.assert_array_equal(state.positions, scan.positions)
    state.object[...], state.probe[...] = 1, side * scan.probe  # its FFT is orthonormal

    solver = getattr(PtyLab.Engines, "mPIE" if engine == "rPIE" else engine)(
        state, data, params, PtyLab.DummyMonitor()
    )
    changes = {"numIterations": epochs}
    if engine == "rPIE":  # mPIE with whole steps and no momentum
        changes |= {"betaObject": 1.0, "betaProbe": 1.0, "alphaProbe": 1.0}
        changes |= dict.fromkeys(["objectMomentumUpdate", "probeMomentumUpdate"], lambda: None)
    if not (blind or gaps):  # it has no switch, and should not pay for an update that is not wanted
        changes |= {"probeUpdate": lambda *_: state.probe, "probeMomentumUpdate": lambda: None}
    vars(solver).update(changes | settings)
    solver.showReconstruction = lambda *_, **__: after_epoch(
        lambda: (state.object.squeeze()[..., :height, :width], state.probe.squeeze() / side)
    )
    solver.reconstruct()


def ptychi(
    scan: Scan,
    epochs: int,
    after_epoch: Callable,
    engine: str,
    batch: int,
    blind: bool = False,
    alpha: float | None = None,
    gaps: Sequence[float] = (),
) -> None:
    if find_spec("ptychi") and "torchvision" not in sys.modules and not find_spec("torchvision"):
        # Pty-Chi imports it for one helper, which is not used here.
        sys.modules["torchvision"] = sys.modules["torchvision.transforms"] = MagicMock()
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    options = {"rPIE": api.RPIEOptions, "LSQML": api.LSQMLOptions}[engine]()
    solver, sample = options.reconstructor_options, options.object_options
    options.data_options.fft_shift, options.probe_options.optimizable = False, blind
    solver.default_device, solver.batch_size, solver.random_seed = api.Devices.CPU, batch, 0
    sample.determine_position_origin_coords_by = api.ObjectPosOriginCoordsMethods.SPECIFIED
    sample.position_origin_coords = [(n - 1) / 2 for n in scan.frame_shape]
    sample.remove_object_probe_ambiguity.enabled = blind
    if gaps:
        sample.slice_spacings_m, sample.pixel_size_m = list(gaps), scan.geometry.pixel_size[0]
        options.data_options.wavelength_m = scan.geometry.wavelength
    if engine == "LSQML":
        solver.rescale_probe_intensity_in_first_epoch = blind
    else:
        sample.alpha, options.probe_options.alpha = alpha, 1.0
    rows, columns = scan.positions.astype(np.float32).T.copy()
    task = PtychographyTask(
        options,
        diffraction_data=scan.frames.copy(),
        object_data=np.ones((len(gaps) + 1, *scan.object_shape), np.complex64),
        probe_data=scan.probe[None, None].copy(),
        probe_position_y_px=rows,
        probe_position_x_px=columns,
    )
    for _ in range(epochs):
        task.run(1)
        after_epoch(
            lambda: [task.get_data_to_cpu(n, as_numpy=True).squeeze() for n in ("object", "probe")]
        )


def cdtools(
    scan: Scan, epochs: int, after_epoch: Callable, blind: bool = False, **settings: Any
) -> None:
    import cdtools
    import torch

    side = scan.frame_shape[0]
    translations = np.pad(scan.positions[:, ::-1], [(0, 0), (0, 1)]).astype(np.float32)
    data = cdtools.datasets.Ptycho2DDataset(translations, np.fft.fftshift(scan.frames, (1, 2)))
    basis, start = torch.eye(3)[:, [1, 0]], np.ones(scan.object_shape, np.complex64)
    model = cdtools.models.SimplePtycho(
        1e-9, basis, side * scan.probe, start, min_translation=[0.0, 0.0]
    )
    model.probe.requires_grad = blind
    for _ in cdtools.reconstructors.AdamReconstructor(model, data).optimize(
        epochs, thread=False, **settings
    ):
        after_epoch(
            lambda: [x.detach().numpy() for x in (model.obj, model.probe * model.probe_norm / side)]
        )


def phaser(
    scan: Scan,
    epochs: int,
    after_epoch: Callable,
    engine: str,
    batch: int,
    blind: bool = False,
    gaps: Sequence[float] = (),
    step: float = 1.0,
) -> None:
    """On JAX. Lengths are in pixels."""
    import jax.numpy as jnp
    import pane
    from phaser import execute, observer, state
    from phaser.hooks import EngineHook
    from phaser.utils.num import Sampling
    from phaser.utils.object import ObjectSampling

    side, (height, width), pad = scan.frame_shape[0], scan.object_shape, 8
    pixel = scan.geometry.pixel_size[0] if gaps else 1.0
    canvas = ObjectSampling((height + 2 * pad, width + 2 * pad), (1, 1), corner=(-pad, -pad))
    depths = np.array([*gaps, *gaps[-1:]], np.float32) / pixel
    centres = (scan.positions + (side - 1) / 2).astype(np.float32)
    start = state.ReconsState(
        iter=state.IterState(0, 0, 0),
        wavelength=scan.geometry.wavelength / pixel if gaps else 1.0,
        probe=state.PixelatedProbeState(
            Sampling((side, side), sampling=(1, 1)), side * scan.probe[None]
        ),
        object=state.PixelatedObjectState(
            canvas, np.ones((len(gaps) + 1, *canvas.shape), "c8"), depths
        ),
        scan=state.ScanState(centres, centres.copy()),
    )

    class Watcher(observer.Observer):
        def update_iteration(self, now: Any, *_: Any) -> None:
            image = np.asarray(now.object.data)[:, pad:-pad, pad:-pad].squeeze()
            after_epoch(lambda: (image, np.asarray(now.probe.data[0]) / side))

    plan = {"niter": epochs, "grouping": batch, "update_probe": blind, "bwlim_frac": None}
    plan |= {"noise_model": "amplitude", "group_constraints": [], "iter_constraints": []}
    plan |= {"buffer_n_groups": None}
    if engine == "adam":
        solvers = {
            x: {"type": "adam", "learning_rate": step} for x in ["object", "probe"][: 1 + blind]
        }
        plan |= {"type": "gradient", "solvers": solvers, "regularizers": []}
    else:
        plan |= {
            "type": "conventional",
            "solver": {"type": engine, "beta_object": step, "beta_probe": step},
        }
    patterns = state.Patterns(np.asarray(scan.frames, np.float32), np.ones((side, side), "f4"))
    prepared = state.PreparedRecons(
        patterns, start.to_xp(jnp), "", observer.ObserverSet([Watcher()])
    )
    execute.execute_engine(prepared, pane.convert(plan, EngineHook))


SOLVERS = {
    "magpie": magpie,
    "phaser": phaser,
    "PtyLab": ptylab,
    "ptychi": ptychi,
    "cdtools": cdtools,
}


def installed(program: str) -> bool:
    return program == "magpie" or find_spec(program) is not None


def trace(
    program: str, scan: Scan, epochs: int, measure: Callable | None = None, **settings: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since the start at each epoch's end, and `measure(object, probe)`, off the clock."""
    durations, values, last = [], [], time.perf_counter()

    def after_epoch(current: Callable) -> None:
        nonlocal last
        durations.append(time.perf_counter() - last)
        values.append(measure(*current()) if measure else np.nan)
        last = time.perf_counter()

    logging.disable(logging.WARNING)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        SOLVERS[program](scan, epochs, after_epoch, **settings)
    return np.cumsum(durations), np.array(values)
