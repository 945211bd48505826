"""A `State` as the arrays and values of a result file, in every version of the format."""

from collections.abc import Callable
from dataclasses import Field
from typing import Any

import numpy as np

from ..arrays import HostArray, to_host
from ..scan import Geometry
from ..scan.canvas import Canvas
from ..state import Kind, State, declared
from .files import FileError

IMAGE = "reconstruction"
LISTS = (Kind.NUMBERS, Kind.WAVES)


def _path(field: Field[Any]) -> str:
    return field.metadata["path"] or f"state/{field.name}"


def take_apart(state: State) -> tuple[dict[str, HostArray], dict[str, Any]]:
    """The arrays by their paths, and the plain values by their names."""
    arrays, values = {IMAGE: to_host(state.image)}, {}
    for field in declared():
        kind, value = field.metadata["kind"], getattr(state, field.name)
        if kind is Kind.VALUE:
            values[field.name] = value
        elif kind in LISTS:
            arrays[_path(field)] = np.array([to_host(x) for x in value])
        elif value is not None:
            arrays[_path(field)] = to_host(value)
    if state.object.shape[0] == 1:
        del arrays["slices"]  # it is the image
    return arrays, values


def _from_version_1(fields: dict[str, Any]) -> None:
    """It had no axis of slices."""
    if fields.get("previous") is not None:
        fields["previous"] = fields["previous"][None]
    for name in ("steps", "gradient_changes"):
        fields[name] = [x[None] for x in fields[name]]


def _check_shapes(fields: dict[str, Any]) -> None:
    """Compiled code trusts these, so a file must not be able to lie about them."""
    sizes = {"2": 2, "slices": len(fields["slice_spacing"]) + 1}
    agree = (fields.get("weights") is None) == (fields.get("variations") is None)
    for field in declared():
        value, axes = fields.get(field.name), field.metadata["axes"]
        if axes and value is not None:
            for array in value if field.metadata["kind"] in LISTS else [value]:
                pairs = zip(axes, array.shape, strict=False)
                agree &= array.ndim == len(axes)
                agree &= all(sizes.setdefault(axis, size) == size for axis, size in pairs)
    if not agree or 0 in (sizes.get("modes"), sizes.get("N")):
        raise FileError("its arrays do not fit together. It is damaged; fit again.")


def put_together(
    version: int,
    read: Callable[[str], Any],
    values: dict[str, Any],
    origin: tuple[int, int],
    geometry: Geometry | None,
) -> State:
    """The inverse of `take_apart`. `read` gives the array at a path, or None."""
    fields = dict(values)
    for field in declared():
        if field.metadata["kind"] is not Kind.VALUE:
            path = _path(field) if version > 2 else _path(field).replace("snapshot", "glimpse")
            fields[field.name] = array = read(path)
            if field.metadata["kind"] in LISTS:
                fields[field.name] = [] if array is None else list(array)
    if fields["object"] is None:
        fields["object"] = read(IMAGE)[None]
    if version == 1:
        _from_version_1(fields)
    _check_shapes(fields)
    return State(canvas=Canvas(origin, fields["object"].shape[1:]), geometry=geometry, **fields)
