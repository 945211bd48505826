"""What differs between the scan that a result was made from and the scan that is given now.

Each function names the differences that it finds, in phrases for the user.
"""

from collections.abc import Iterator

import numpy as np

from ..estimators import MAGPIE, fitted
from ..estimators.reuse import has_same_counts
from ..record import Record
from ..scan import Geometry, access
from ..scan.canvas import WHOLE_PIXEL_TOLERANCE
from ..scan.checksum import agree
from ..scan.fingerprint import Fingerprint
from ..scan.geometry import OPTICS
from ..scan.maps import IDENTITY, is_near, orientation_map, pitch_of
from ..state import State
from .job import Job

LENGTHS = "pixel_size", "wavelength", "distance", "detector_pixel", "focus_distance"
SAME_VALUE = 1e-6  # relative; a length may have been stored in single precision
SAME_MAP = 0.05  # far less than any two orientations differ by
# Factors by which a model's misfit on its own frames may differ from the one that it stores.
EXACT_MISFIT = 1.05  # as measured at the end of a fit
RUNNING_MISFIT = 1.5  # as estimated during an epoch, while the model was still changing
ROUNDING_MISFIT = 1e-8  # all that an exact model has
COUNTS = "the counts in its frames (another scan, or another dark frame, flat field or center)"


def _is_same(first: object, second: object) -> bool:
    """Whether two parameters of a geometry are equal, to within rounding."""
    if first is None or second is None:
        return first is second
    first_values = np.asarray(first, float)
    second_values = np.asarray(second, float)
    if first_values.shape != second_values.shape:
        return False
    return np.allclose(first_values, second_values, rtol=SAME_VALUE, atol=0)


def _shown(value: object) -> str:
    if value is None:
        return "none"
    numbers = np.asarray(value, float).ravel()
    if len(numbers) > 2:
        return f"a table of {len(numbers)} numbers"
    return ", ".join(dict.fromkeys(f"{number:.6g}" for number in numbers))


def _in_parameters(stored: Geometry, given: Geometry, names: tuple[str, ...]) -> Iterator[str]:
    for name in names:
        old = getattr(stored, name)
        new = getattr(given, name)
        if not _is_same(old, new):
            yield f"{name} ({_shown(old)} then, {_shown(new)} now)"


def in_lengths(state: State, job: Job) -> list[str]:
    """The lengths that differ, whether or not the fit depends on them."""
    stored = state.geometry or Geometry()
    given = job.loaded.geometry or Geometry()
    return list(_in_parameters(stored, given, LENGTHS))


def _depends_on_lengths(state: State, record: Record, job: Job) -> bool:
    """Whether the fit would have gone another way with the job's lengths.

    That of a thin sample in the far field is made in pixels, and the lengths only label it.
    """
    stored = state.geometry or Geometry()
    given = job.loaded.geometry or Geometry()
    is_thick = state.object.shape[0] > 1
    if is_thick or stored.near_field or stored.surface_tilt or stored.spectrum:
        return True
    # Electrons have their own assumptions, which also tell the image from its twin.
    stored_scan = access.changed(job.loaded, geometry=stored)
    has_other_beam = access.is_electrons(stored_scan) != access.is_electrons(job.loaded)
    if stored.wavelength and given.wavelength and has_other_beam:
        return True
    # A turn of the positions is a turn in metres, so it depends on the shape of a pixel.
    has_other_pixel_shape = not _is_same(pitch_of(stored_scan), pitch_of(job.loaded))
    return has_other_pixel_shape and not is_near(record.linear, IDENTITY, 1e-9)


def in_geometry(state: State, record: Record, job: Job) -> Iterator[str]:
    """The parameters of the instrument that differ, and that the fit depends on."""
    stored = state.geometry or Geometry()
    given = job.loaded.geometry or Geometry()
    if stored.near_field != given.near_field:
        yield f"near_field ({stored.near_field} then, {given.near_field} now)"
    if _depends_on_lengths(state, record, job):
        yield from in_lengths(state, job)
    # What the fit has found by itself need not be given. It may also have reversed a given tilt.
    found = {name for name in record.optics if name not in given.optics}
    if given.surface_tilt and _is_same(np.negative(given.surface_tilt), stored.surface_tilt):
        found.add("surface_tilt")
    yield from _in_parameters(stored, given, tuple(name for name in OPTICS if name not in found))


def in_options(record: Record, job: Job) -> Iterator[str]:
    """The options that ask for corrections which the stored fit was made without."""
    options = job.options
    if options.descan and record.descan is None:
        yield "descan (which it was made without)"
    has_own_positions = options.start is not None or record.loaded is None
    if options.orientation is None or options.orientation == "auto" or has_own_positions:
        return
    linear = orientation_map(options.orientation, pitch_of(job.loaded))
    if not is_near(linear, record.linear, SAME_MAP):
        yield f"orientation (which was not {options.orientation})"


def in_positions(state: State, record: Record, job: Job) -> Iterator[str]:
    """The number of frames or their positions, with any lengths that may have moved those."""
    assert record.loaded is not None
    positions = job.loaded.positions
    if len(record.loaded) != len(positions):
        yield f"the number of frames ({len(record.loaded)} then, {len(positions)} now)"
    elif not is_near(record.loaded, positions, WHOLE_PIXEL_TOLERANCE):
        distance = np.abs(record.loaded - positions).max()
        yield f"the positions (by up to {distance:.3g} pixels)"
        yield from in_lengths(state, job)


def in_fingerprints(stored: Fingerprint, given: Fingerprint, *, keeps_probe: bool) -> Iterator[str]:
    """The arrays that differ. A probe that is refined was only a start, so it may."""
    if not agree(stored.masks, given.masks):
        yield "the mask of valid pixels"
    elif not agree(stored.counts, given.counts):
        yield COUNTS
    if not agree(stored.flux, given.flux):
        yield "the flux of its monitor"
    if stored.saturation != given.saturation:
        yield f"saturation ({_shown(stored.saturation)} then, {_shown(given.saturation)} now)"
    if keeps_probe and stored.probe and given.probe and not agree(stored.probe, given.probe):
        yield "the probe (which is not refined)"


def in_frame_shape(state: State, record: Record, job: Job) -> Iterator[str]:
    """The shape of the frames. A record that has opened seams may have widened them."""
    oversampling = state.geometry.oversampling if state.geometry else 1
    height, width = (side // oversampling for side in state.probe.shape[1:])
    if not record.seams and (height, width) != job.loaded.frame_shape:
        new_height, new_width = job.loaded.frame_shape
        yield f"the frames' shape ({height} x {width} then, {new_height} x {new_width} now)"


def in_cleaned_frames(state: State, job: Job) -> Iterator[str]:
    """What a pass over all the frames shows. The job must have the stored record."""
    scan = job.cleaned
    if scan.frame_shape != tuple(state.probe.shape[1:]):
        yield "the frames' shape"
    elif not has_same_counts(state, job.statistics):
        yield COUNTS
    elif scan.dc != state.dc:
        yield f"dc ({state.dc} then, {scan.dc} now)"


def in_misfit(model: MAGPIE, job: Job) -> Iterator[str]:
    """The counts, if the stored model does not fit them as well as it fitted its own.

    It is for a result without a fingerprint. It takes a pass, which all ranks make together.
    """
    scan = job.scan
    state = fitted.state_of(model).without_memory()
    if scan.probe is not None:
        state = state.moved_to(scan.probe)
    misfit = fitted.evaluated(model, state, job.shared(scan)).measures.misfit
    stored = model.history_["misfit"][-1]
    factor = EXACT_MISFIT if model.history_["exact"][-1] else RUNNING_MISFIT
    if misfit > factor * stored + ROUNDING_MISFIT:
        yield f"the counts in its frames (a misfit of {stored:.3g} then, {misfit:.3g} now)"
