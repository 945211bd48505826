"""The physics of a scan by itself, for those who write their own solver."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from array_api_compat import device

from ..arrays import Array, move, namespace, running_on, to_host
from ..engines import DEFAULT_MEMORY_BUDGET, Engine, Workload, make_engine
from ..scan import Scan
from ..scan.checks import as_finite_complex, check_probe, check_together
from ..scan.model_grid import laid_out_as, on_model_grid, widened
from ..state import State
from .inputs import as_modes, count_threads
from .parameters import EngineName, check_values


class ForwardModel:
    """The frames that an image predicts for a scan, its loss, and the gradient of that loss.

    It has the scan's masks, saturation, fractional positions, probe modes and geometry, and runs
    on the engines of the estimators. Results are on the probe's device. They are in double
    precision if the probe or the image is.

    Parameters
    ----------
    scan : Scan
    engine, n_jobs, memory_budget : optional
        As in `MAGPIE`.

    Attributes
    ----------
    object_shape : (int, int)
        The shape of an image, which is that of an estimator's `reconstruction_`.

    Notes
    -----
    The loss is the paper's residual. With ``z_k`` the image's window at frame k, ``Q`` the probe
    and ``R_k`` the nearest exit wave that has the measured intensities,
    ``loss = 0.5 sum_k |Q z_k - R_k|^2``. Its gradient is ``conj(Q) (Q z_k - R_k)``, added up over
    the windows. So the slope of the loss along `step` is ``vdot(gradient, step).real``.

    Examples
    --------
    >>> import numpy as np
    >>> from magpie_est.datasets import make_scan
    >>> scan, _ = make_scan(object_size=96, frame_size=32, random_state=0)
    >>> forward, image = ForwardModel(scan), np.ones(scan.object_shape, np.complex64)
    >>> forward.loss(image - 0.1 * forward.gradient(image)) < forward.loss(image)
    True
    """

    def __init__(
        self,
        scan: Scan,
        *,
        engine: EngineName = "auto",
        n_jobs: int | None = None,
        memory_budget: float = DEFAULT_MEMORY_BUDGET,
    ) -> None:
        if not isinstance(scan, Scan):
            raise TypeError(
                f"scan must be a Scan; got {type(scan).__name__}. For arrays, pass "
                "Scan(frames, positions, probe=probe). For a file, call load_scan."
            )
        check_values("ForwardModel", engine=engine, n_jobs=n_jobs, memory_budget=memory_budget)
        self._scan, self._engine_name = scan, engine
        self._n_jobs, self._memory_budget = n_jobs, int(memory_budget)
        with running_on(scan):
            self._work = Workload(on_model_grid(scan))
        self._idle_engines: dict[tuple[object, ...], Engine] = {}
        self.object_shape = self._work.canvas.shape

    def predict(self, image: Array, probe: Array | None = None) -> Array:
        """The intensities that `image` gives, laid out like the scan's frames.

        Parameters
        ----------
        image : array of shape `object_shape`
        probe : array of shape (h, w) or (modes, h, w), optional
            In place of the scan's.

        Returns
        -------
        array of shape (N, h, w)
        """
        with self._running(image, probe) as (engine, state):
            return laid_out_as(self._scan, engine.predict(state), self._work.scan)

    def loss(self, image: Array, probe: Array | None = None) -> float:
        """The paper's residual, over the valid pixels. The arguments are those of `predict`."""
        with self._running(image, probe) as (engine, state):
            return engine.evaluate(state).measures.residual

    def gradient(self, image: Array, probe: Array | None = None) -> Array:
        """The gradient of `loss` with respect to the image, and of the image's shape.

        Its real and imaginary parts are the derivatives by those of the image. The arguments are
        those of `predict`.
        """
        with self._running(image, probe) as (engine, state):
            gradient = engine.gradient(state).descent
            assert gradient is not None
            gradient *= -1
            return gradient[0, ...]

    def __repr__(self) -> str:
        return f"ForwardModel({self._scan!r})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle_engines": {}}

    def _probe(self, probe: Array | None) -> Array:
        """The probe to use, in the model's window."""
        scan = self._work.scan
        if probe is None and scan.probe is None:
            raise ValueError("There is no probe. Pass one to this call, or to Scan.")
        if probe is None:
            return scan.probe
        probe = as_finite_complex("probe", probe)
        if tuple(probe.shape[-2:]) == self._scan.frame_shape != scan.frame_shape:
            probe = move(widened(to_host(probe), scan.frame_shape), probe)
        return check_probe(probe, scan.frame_shape, scan.frames)

    def _state(self, image: Array, probe: Array) -> State:
        image = as_finite_complex("image", image)
        check_together("image", image, "probe", probe)
        if tuple(image.shape) != self.object_shape:
            raise ValueError(
                f"image must have the object's shape, {self.object_shape}; got "
                f"{tuple(image.shape)}. Reshape it, or pass Scan(..., object_shape=image.shape)."
            )
        image, xp, scan = move(image, probe), namespace(probe), self._work.scan
        precision = xp.result_type(image, probe)
        return State(
            canvas=self._work.canvas,
            geometry=scan.geometry,
            object=xp.astype(image, precision, copy=False)[None, ...],
            probe=xp.astype(as_modes(probe), precision, copy=False),
            positions=scan.positions,
            dc=scan.dc,
        )

    @contextmanager
    def _running(self, image: Array, probe: Array | None) -> Iterator[tuple[Engine, State]]:
        """The arguments as a state, and an engine for it that no other thread is using."""
        with running_on(probe, self._scan):
            state = self._state(image, self._probe(probe))
            modes = state.probe
            kind = type(modes), str(device(modes)), str(modes.dtype), modes.shape[0]
            engine = self._idle_engines.pop(kind, None) or make_engine(
                self._engine_name,
                self._work,
                state,
                n_threads=count_threads(self._n_jobs),
                memory_budget=self._memory_budget,
            )
            with closing(engine):
                yield engine, state
            self._idle_engines = {kind: engine}  # only the last, since each holds the amplitudes
