"""Fitted estimators in HDF5. Every version of the format in docs/results.md must stay readable."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import on_their_device, to_host
from ..estimators import ESTIMATORS, Retriever, fitted
from ..physics.projection import intensity
from ..priors import PRIORS
from ..scan import Geometry
from ..scan.lazy import open_hdf5
from ..solvers.loop import HISTORY_KEYS
from ..state import State
from ..version import __version__
from . import nexus_view, stored_record, stored_state
from .files import FileError, StrPath, check_writable, reading, shielded, writing

FORMAT, FORMAT_VERSION = "magpie_est result", 4
FOURIER = "fourier"  # in place of an estimator's name, in a result of Fourier ptychography
ARRAY_PARAMETERS = ("init", "regularization")


def is_result(path: Path) -> bool:

    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == FORMAT
    except OSError:
        return False


def _is_damaged_hdf5(path: Path) -> bool:
    import h5py

    try:
        with open_hdf5(path):
            return False
    except OSError as error:
        # An error of the system, such as a lock or a lack of permission, has a number.
        is_in_use = "already open" in str(error)
        return error.errno is None and not is_in_use and h5py.is_hdf5(path)


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Only a result may ever be replaced, so no slip of the hand destroys a scan."""
    if path.is_file() and not is_result(path):
        if _is_damaged_hdf5(path):
            raise FileExistsError(
                f"{path} is truncated or damaged, so nothing shows that it was a result, and it "
                "is not replaced. Delete it, or choose another name."
            )
        raise FileExistsError(
            f"{path} exists and is not a result, so it is never replaced. Choose another name."
        )
    check_writable(path, overwrite=overwrite)


def _described(prior: Any) -> dict[str, Any] | None:
    """One of our own priors, as its name and parameters. Any other is code."""
    if type(prior) not in PRIORS.values():
        return None
    return {"name": type(prior).__name__, "parameters": prior.get_params()}


def _prior_from(description: dict[str, Any]) -> Any:
    if (name := description["name"]) not in PRIORS:
        raise FileError(f"it names an unknown prior, {name!r}. Upgrade magpie_est to open it.")
    return PRIORS[name](**description["parameters"])


def _plain_parameters(model: Retriever, state: State) -> dict[str, Any]:
    """The parameters as data: code is never stored."""
    parameters = model.get_params(deep=False) | {"callback": None}
    if callable(u := parameters.get("regularization")):
        parameters["regularization"] = u(intensity(state.probe))
    if "prior" in parameters:
        parameters["prior"] = _described(parameters["prior"])
    if isinstance(parameters["random_state"], np.random.RandomState | np.random.Generator):
        parameters["random_state"] = None
    return parameters


def _write(model: Retriever, state: State, path: Path) -> None:
    import h5py

    def as_json(value: Any) -> np.bytes_:
        return np.bytes_(json.dumps(value, default=lambda x: x.tolist()))

    parameters = _plain_parameters(model, state)
    arrays, values = stored_state.take_apart(state)
    arrays |= {f"history/{key}": np.array(model.history_[key]) for key in HISTORY_KEYS}
    if "error" in model.history_:
        arrays["history/error"] = np.array(model.history_["error"])
    for name in ARRAY_PARAMETERS:
        if not isinstance(parameters.get(name), str | None):
            arrays[f"parameters/{name}"] = to_host(parameters.pop(name))
    parts = {"report": getattr(model, "report_", None), "record": fitted.record_of(model)}
    for group, part in parts.items():
        if part is not None:
            own, text = stored_record.take_apart(part)
            own["text"] = np.frombuffer(as_json(text), np.uint8)
            arrays |= {f"{group}/{name}": array for name, array in own.items()}
    # HDF5 can crash when a disk fills, so it is not told.
    # These versions of the library checksum metadata.
    with shielded(path) as stream, h5py.File(stream, "w", libver=("v108", "v110")) as file:
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            package_version=__version__,
            estimator=next(c.__name__ for c in type(model).__mro__ if c.__name__ in ESTIMATORS),
            origin=state.canvas.origin,
            converged=model.converged_,
            parameters=as_json(parameters),
            geometry=as_json(state.geometry and asdict(state.geometry)),
            state=as_json(values),
        )
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))
        # A fit in progress should not wait for a view, and under MPI no rank has its whole image.
        if fitted.workload_of(model) is None:
            nexus_view.write_view(file, model)


@on_their_device
def save_result(model: Retriever, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a fitted estimator to one HDF5 file, which appears whole or not at all.

    The file has all that is needed to continue the fit exactly. Functions are not stored: a
    `callback` and a `prior` of your own are dropped, and a callable `regularization` is kept as its
    current values. The priors of `magpie_est.priors` are kept.

    Parameters
    ----------
    model : fitted estimator
    path : path
    overwrite : bool, default False
        Replace an earlier result. Any other file is never replaced.
    """
    state, work = fitted.state_of(model), fitted.workload_of(model)
    if work is not None:
        state = work.whole_at_first(state)
    if work is None or work.is_first:
        check_destination(path := Path(path), overwrite=overwrite)
        with writing(path, overwrite=overwrite) as temporary:
            _write(model, state, temporary)


def load_result(path: StrPath) -> Retriever:
    """Read what `save_result`, a `Checkpoint` or ``magpie reconstruct`` wrote.

    Parameters
    ----------
    path : path

    Returns
    -------
    estimator
        Fitted, with NumPy arrays. Set ``warm_start=True`` and call `fit` to continue.
    """

    from . import hdf5

    with reading(path := Path(path)), open_hdf5(path) as file:
        if str(file.attrs.get("format")) != FORMAT:
            raise FileError("this is not a magpie_est result. For a scan, use load_scan.")
        if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
            raise FileError(f"it has format version {version}. Upgrade magpie_est to open it.")
        name = hdf5.text(file.attrs["estimator"])
        if name == FOURIER:
            raise FileError("it is of Fourier ptychography. Use magpie_est.fourier.load_result.")
        if name not in ESTIMATORS:
            raise FileError(
                f"it names an unknown estimator, {name!r}. Upgrade magpie_est to open it."
            )

        def array(name: str) -> Any:
            return hdf5.read(hdf5.find(file, name))

        parameters, geometry, values = (
            json.loads(file.attrs[n]) for n in ("parameters", "geometry", "state")
        )
        parameters |= {
            n: x for n in ARRAY_PARAMETERS if (x := array(f"parameters/{n}")) is not None
        }
        if parameters.get("prior") is not None:
            parameters["prior"] = _prior_from(parameters["prior"])
        top, left = file.attrs["origin"].tolist()
        geometry = geometry and Geometry(**geometry)
        state = stored_state.put_together(version, array, values, (top, left), geometry)
        keys = [key for key in HISTORY_KEYS if version > 1 or key != "alpha"]
        history = {key: array(f"history/{key}").tolist() for key in keys}
        if (errors := array("history/error")) is not None:
            history["error"] = errors.tolist()
        if version == 1:  # alpha was constant, and the coarse correction the paper's
            history["alpha"] = [state.alpha or 0.0] * len(history["misfit"])
            if name == "MAGPIE":
                parameters["coarse_correction"] = state.coarse_correction = "paper"
        model = ESTIMATORS[name](**parameters)
        fitted.restore(model, state, history, file.attrs["converged"])
        record = None
        if "report" in file:
            report = stored_record.report_from(json.loads(array("report/text").tobytes()), array)
            model.report_ = report
            if version == 2:
                record = stored_record.record_of_format_2(report, state, model.converged_)
        if "record" in file:
            text = json.loads(array("record/text").tobytes())
            record = stored_record.record_from(text, array, state)
        fitted.keep_record(model, record)
        return model
