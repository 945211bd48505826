"""What the user passes to `load_scan` beside the file: arrays, tables and lengths."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray, to_host
from ..estimators.fitted import record_of
from ..probes import electron_wavelength
from ..scan.checks import as_numeric
from . import formats
from .files import FileError, reading
from .recording import as_pairs, as_probe
from .results import is_result, load_result
from .table import Table, read_tables, tables_of_text
from .units import PIXELS, photon_wavelength


def _array(name: str, value: Any) -> HostArray:
    if not isinstance(value, str | os.PathLike):
        return to_host(as_numeric(name, value))
    import tifffile

    from .formats.numpy_files import map_npy

    if name == "probe" and is_result(Path(value)):
        return load_result(value).probe_
    with reading(path := Path(value)):
        if (kind := formats.container(path)) not in ("npy", "tiff"):
            others = {"probe": ", a result", "positions": ", a table, a result"}.get(name, "")
            raise FileError(f"{name} must be a .npy{others} or TIFF file.")
        return np.array(map_npy(path)) if kind == "npy" else tifffile.imread(path)


def read_mask(name: str, path: Path) -> HostArray:
    """Where the image in a .npy or TIFF file is not zero."""
    return _array(name, path) != 0


def _numbers(name: str, value: Any) -> Any:
    """From a file, which may also be text with a row on each line, and a heading."""
    if not isinstance(value, str | os.PathLike):
        return value
    with reading(path := Path(value)):
        if formats.container(path) is not None:
            return _array(name, path)
        lines = (x.partition("#")[0] for x in path.read_text("utf-8-sig", "replace").splitlines())
        rows = [cells for line in lines if (cells := re.split(r"[,;\s]+", line.strip())) != [""]]
        has_heading = bool(rows) and not re.match(r"[-+.\d]", rows[0][0])
        try:
            return np.array(rows[has_heading:], float)
        except ValueError:
            raise FileError(
                f"{name} must be equally long rows of numbers, with decimal points."
            ) from None


def _from_result(path: Path) -> Table:
    """A position for each frame that the result's scan had, the dropped ones too."""
    model = load_result(path)
    positions, record = model.positions_, record_of(model)
    if record is not None and record.dropped:
        count = len(positions) + len(record.dropped)
        kept = np.delete(np.arange(count), list(record.dropped))
        whole = np.stack([np.interp(np.arange(count), kept, x) for x in positions.T], axis=1)
        if record.loaded is not None:
            whole = record.loaded @ record.linear + record.shift
        whole[kept], positions = positions, whole
    return Table(positions, PIXELS, [], is_prepared=True, frames=record.numbers if record else None)


def tables(value: Any, columns: Any, number: Any) -> list[Table]:
    """The positions. A file of several scans gives a table for each."""
    if isinstance(value, str | os.PathLike) and not is_result(path := Path(value)):
        with reading(path):
            if formats.container(path) in (None, "xlsx"):
                return read_tables(path, columns, number)
    if number is not None:
        raise ValueError("scan_number chooses a scan of a SPEC file. Pass one as positions.")
    if hasattr(value, "columns") and hasattr(value, "to_csv"):
        named = not all(isinstance(name, int) for name in value.columns)
        try:
            return tables_of_text(value.to_csv(index=False, header=named), "The DataFrame", columns)
        except FileError as error:
            raise ValueError(f"positions is a DataFrame, and {error}") from None
    if isinstance(value, str | os.PathLike) and is_result(Path(value)):
        return [_from_result(Path(value))]
    if columns is not None:
        raise ValueError("position_columns names the columns of a table. Pass one as positions.")
    if value is None:
        return []
    values = _array("positions", value)
    grid = (len(values), values.shape[1]) if values.ndim == 3 else None
    return [Table(as_pairs("positions", values), None, [], grid)]


def _wavelength(
    wavelength: float | None, energy: float | None, voltage: float | None
) -> float | None:
    if sum(value is not None for value in (wavelength, energy, voltage)) > 1:
        raise ValueError("Pass only one of wavelength, energy and voltage.")
    if energy is not None and not energy > 0:
        raise ValueError(f"energy must be positive, in eV; got {energy!r}.")
    if voltage is not None:
        return electron_wavelength(voltage)
    return wavelength if energy is None else photon_wavelength(energy, "eV")


def _efficiency(flat_field: HostArray) -> HostArray:
    """Each pixel's response over the usual one, and 0 where it has none."""
    if flat_field.ndim not in (2, 3) or flat_field.dtype.kind == "c":
        raise ValueError(
            f"flat_field must be a real image, or a stack of them; got shape {flat_field.shape}."
        )
    image = flat_field.mean(axis=0) if flat_field.ndim == 3 else flat_field.astype(float)
    responds = np.isfinite(image) & (image > 0)
    if not responds.any():
        raise ValueError("flat_field has no positive pixel. Pass an image of an even light.")
    return np.where(responds, image / np.median(image[responds]), 0)


def overrides(options: Mapping[str, Any]) -> dict[str, Any]:
    """What takes the place of a recording's own fields."""
    names: tuple[str, ...] = (
        "distance",
        "detector_pixel",
        "pixel_size",
        "near_field",
        "focus_distance",
        "dc",
    )
    names += ("surface_tilt", "position_axes", "crystal_tilt")
    found = {name: options[name] for name in names}
    found["wavelength"] = _wavelength(*(options[n] for n in ("wavelength", "energy", "voltage")))
    for name in ("probe", "dark", "valid"):
        found[name] = None if options[name] is None else _array(name, options[name])
    if options["flat_field"] is not None:
        found["efficiency"] = _efficiency(_array("flat_field", options["flat_field"]))
    for name in ("spectrum", "point_spread"):
        found[name] = _numbers(name, options[name])
    if found["position_axes"] not in (None, "stage", "laboratory"):
        raise ValueError(
            f"position_axes must be 'stage' or 'laboratory'; got {found['position_axes']!r}."
        )
    if found["probe"] is not None:
        found["probe"] = as_probe(found["probe"])
    if found["dark"] is not None and found["dark"].ndim == 3:
        found["dark"] = found["dark"].mean(axis=0)
    return {name: value for name, value in found.items() if value is not None}
