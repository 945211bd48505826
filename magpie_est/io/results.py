"""Fitted estimators in HDF5. Every version of the format in docs/results.md must stay readable."""

import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, estimators
from ..arrays import to_host
from ..engines import Team
from ..physics.projection import intensity
from ..scan import Geometry
from ..scan.canvas import Canvas
from ..solvers.loop import HISTORY_KEYS
from ..solvers.state import State
from .files import FileError, StrPath, check_writable, reading, writing

FORMAT, FORMAT_VERSION = "magpie_est result", 1

# Where each field of the state is stored. These names are part of the format.
ARRAYS = {
    "object": "reconstruction",
    "probe": "probe",
    "positions": "positions",
    "given_positions": "state/given_positions",
    "previous": "state/previous",
    "previous_probe": "state/previous_probe",
    "phases": "state/phases",
    "probe_centre": "state/probe_centre",
}
LISTS = ("misfits", "steps", "gradient_changes")
SCALARS = (
    *("seed", "dc", "flat_probe", "total_counts", "epoch", "alpha"),
    *("probe_power", "momentum_age", "criterion_ratio"),
)
ARRAY_PARAMETERS = ("init", "regularization")


def is_result(path: Path) -> bool:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return str(file.attrs.get("format")) == FORMAT
    except OSError:
        return False


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Only a result may ever be replaced, so no slip of the hand destroys a scan."""
    if path.is_file() and not is_result(path):
        raise FileExistsError(
            f"{path} exists and is not a result, so it is never replaced. Choose another name."
        )
    check_writable(path, overwrite=overwrite)


def _plain_parameters(model: Any, state: State) -> dict[str, Any]:
    """The parameters as data: code is never stored."""
    parameters = model.get_params(deep=False) | {"callback": None}
    if callable(u := parameters.get("regularization")):
        parameters["regularization"] = u(intensity(state.probe))
    if isinstance(parameters["random_state"], np.random.RandomState | np.random.Generator):
        parameters["random_state"] = None
    return parameters


def _write(model: Any, state: State, path: Path) -> None:
    import h5py

    def as_json(value: Any) -> str:
        return json.dumps(value, default=lambda number: number.item())

    parameters = _plain_parameters(model, state)
    arrays = {name: getattr(state, field) for field, name in ARRAYS.items()}
    arrays |= {f"state/{n}": np.array([to_host(x) for x in getattr(state, n)]) for n in LISTS}
    arrays |= {f"history/{key}": np.array(model.history_[key]) for key in HISTORY_KEYS}
    arrays |= {f"parameters/{name}": parameters.pop(name, None) for name in ARRAY_PARAMETERS}
    with h5py.File(path, "w", libver=("v108", "v110")) as file:  # these versions checksum metadata
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            package_version=__version__,
            estimator=next(
                c.__name__ for c in type(model).__mro__ if c.__name__ in estimators.__all__
            ),
            origin=state.canvas.origin,
            converged=model.converged_,
        )
        for name, value in (
            ("parameters", parameters),
            ("geometry", state.geometry and asdict(state.geometry)),
            ("state", {name: getattr(state, name) for name in SCALARS}),
        ):
            file.attrs[name] = np.bytes_(as_json(value))
        for name, value in arrays.items():
            if value is not None:
                values = to_host(value)
                file.create_dataset(name, data=values, fletcher32=bool(values.ndim and values.size))


def save_result(model: Any, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a fitted estimator to one HDF5 file, which appears whole or not at all.

    The file has all that is needed to continue the fit exactly. Functions are not stored: a
    `callback` is dropped, and a callable `regularization` is kept as its current values.

    Parameters
    ----------
    model : fitted estimator
    path : path
    overwrite : bool, default False
        Replace an earlier result. Any other file is never replaced.
    """
    state = model._fitted_state().whole(model._team)
    if model._team.rank == 0:
        check_destination(path := Path(path), overwrite=overwrite)
        with writing(path, overwrite=overwrite) as temporary:
            _write(model, state, temporary)


def _check_shapes(fields: dict[str, Any]) -> None:
    """Compiled code trusts these, so a file must not be able to lie about them."""
    image, probe, n_frames = fields["object"].shape, fields["probe"].shape, len(fields["positions"])
    expected = {"previous": image, "previous_probe": probe, "phases": (n_frames, *probe)}
    expected |= {"positions": (n_frames, 2), "given_positions": (n_frames, 2)}
    wrong = [
        n for n, shape in expected.items() if fields[n] is not None and fields[n].shape != shape
    ]
    if wrong or (len(image), len(probe)) != (2, 3):
        raise FileError("its arrays do not fit together. It is damaged; fit again.")


def load_result(path: StrPath) -> Any:
    """Read what `save_result`, a `Checkpoint` or ``magpie reconstruct`` wrote.

    Parameters
    ----------
    path : path

    Returns
    -------
    estimator
        Fitted, with NumPy arrays. Set ``warm_start=True`` and call `fit` to continue.
    """
    import h5py

    from . import hdf5

    with reading(path := Path(path)), h5py.File(path, "r") as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise FileError("this is not a magpie_est result. For a scan, use load_scan.")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise FileError(f"it has format version {version}. Upgrade magpie_est to open it.")
        if (name := hdf5.text(file.attrs["estimator"])) not in estimators.__all__:
            raise FileError(
                f"it names an unknown estimator, {name!r}. Upgrade magpie_est to open it."
            )

        def array(name: str) -> Any:
            return hdf5.read(hdf5.find(file, name))

        parameters, geometry, scalars = (
            json.loads(file.attrs[n]) for n in ("parameters", "geometry", "state")
        )
        parameters |= {
            n: x for n in ARRAY_PARAMETERS if (x := array(f"parameters/{n}")) is not None
        }
        fields = {field: array(name) for field, name in ARRAYS.items()}
        fields |= {name: list(array(f"state/{name}")) for name in LISTS}
        _check_shapes(fields)
        top, left = file.attrs["origin"].tolist()
        canvas = Canvas((top, left), fields["object"].shape)
        state = State(
            canvas=canvas, geometry=geometry and Geometry(**geometry), **fields, **scalars
        )
        history = {key: array(f"history/{key}").tolist() for key in HISTORY_KEYS}
        model = getattr(estimators, name)(**parameters)
        model._publish(state, history, file.attrs["converged"], Team())
        return model


@dataclass
class Checkpoint:
    """A `callback` that saves the fit as it goes, replacing any earlier result at `path`.

    Parameters
    ----------
    path : path
    seconds : float, default 60
        The least time between saves. 0 saves after every epoch.
    """

    path: StrPath
    seconds: float = 60.0

    def __post_init__(self) -> None:
        check_destination(Path(self.path), overwrite=True)
        self._last = time.monotonic()

    def __call__(self, model: Any) -> None:
        if model._team.any(time.monotonic() - self._last >= self.seconds):
            save_result(model, self.path, overwrite=True)
            self._last = time.monotonic()
