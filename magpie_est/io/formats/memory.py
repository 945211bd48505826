"""Frames that the user has in hand: an array, or an object of HyperSpy, py4DSTEM or LiberTEM.

The objects are known by their attributes, so none of those packages is imported to tell.
"""

from typing import Any

import numpy as np

from ...arrays import is_foreign, to_host
from ...scan import Scan
from ...scan.lazy import is_stored
from ..files import FileError
from ..recording import Recording
from . import libertem


def _is_signal(source: object) -> bool:
    return hasattr(source, "axes_manager") and hasattr(source, "data")


def _is_datacube(source: object) -> bool:
    return hasattr(getattr(source, "calibration", None), "get_Q_pixel_size")


def _is_array(source: object) -> bool:
    return hasattr(source, "shape") and hasattr(source, "dtype") and not isinstance(source, Scan)


def holds_frames(source: object) -> bool:
    """Whether `read` takes this."""
    if isinstance(source, str):  # as NumPy's own strings are, which have a shape
        return False
    return any(test(source) for test in (libertem.is_dataset, _is_signal, _is_datacube, _is_array))


def _frames(array: Any) -> Any:
    """The array on the host and uncopied. One that is lazy stays so."""
    if hasattr(array, "dims") and hasattr(array, "coords"):  # xarray's wrapper
        array = array.data
    if is_foreign(array):
        return to_host(array)
    return array if is_stored(array) else np.asarray(array)


def _read_array(array: Any) -> Recording:
    recording = Recording("array", _frames(array), dc="auto")
    if np.ma.is_masked(array):
        recording.valid = ~np.ma.getmaskarray(array)
    return recording


def _read_signal(signal: Any) -> Recording:
    from .datacubes import Axis, calibrated

    manager = signal.axes_manager
    if len(manager.signal_axes) != 2:
        raise FileError(
            f"its signal has {len(manager.signal_axes)} axes, but a frame has 2. Transpose it so "
            "that the detector's axes are the signal's."
        )
    in_order = sorted(
        [*manager.navigation_axes, *manager.signal_axes], key=lambda axis: axis.index_in_array
    )
    # An axis that is not uniform has no scale.
    axes = [Axis(float(getattr(axis, "scale", 0)), str(axis.units)) for axis in in_order]
    kilovolts = signal.metadata.get_item("Acquisition_instrument.TEM.beam_energy")
    return calibrated("HyperSpy", _frames(signal.data), axes, kilovolts and 1e3 * float(kilovolts))


def _read_datacube(cube: Any) -> Recording:
    from .datacubes import Axis, calibrated

    known = cube.calibration
    scan = Axis(float(known.get_R_pixel_size() or 0), str(known.get_R_pixel_units()))
    detector = Axis(float(known.get_Q_pixel_size() or 0), str(known.get_Q_pixel_units()))
    return calibrated("py4DSTEM", _frames(cube.data), [scan, scan, detector, detector])


def read(source: Any) -> Recording:
    if libertem.is_dataset(source):
        return libertem.read(source)
    if _is_signal(source):
        return _read_signal(source)
    if _is_datacube(source):
        return _read_datacube(source)
    return _read_array(source)
