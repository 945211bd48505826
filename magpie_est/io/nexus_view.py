"""A result's image as NeXus groups, which viewers show with their units. No reader needs them."""

from typing import Any

import numpy as np

from ..arrays import HostArray, to_host
from ..estimators import Retriever
from ..estimators.fitted import refines_probe, state_of
from ..image.calibrated import prepared_view
from ..image.view import View, box_around
from ..phase import binned, for_display
from ..scan.geometry import unit_for

MOST_PIXELS = 2048  # along a side; unwrapping more would make saving slow


def _axes(view: View, binning: int) -> tuple[list[HostArray], str]:
    """The positions of the binned pixels' centres, down and across, and their unit."""
    unit, pitch = "pixel", np.ones(2)
    if view.pixel_size is not None:
        unit, size = unit_for(max(np.multiply(view.lit.shape, view.pixel_size)) / 3)
        unit, pitch = unit.replace("\N{MICRO SIGN}", "u"), np.divide(view.pixel_size, size)
    axes = [
        step * (start + binning * np.arange(count // binning) + (binning - 1) / 2)
        for start, count, step in zip(view.origin, view.lit.shape, pitch, strict=True)
    ]
    return axes, unit


def _write_plot(
    entry: Any, name: str, image: HostArray, axes: list[HostArray], unit: str, title: str
) -> Any:
    """Write one NXdata group, and return the data set of its image."""
    group = entry.create_group(name)
    group.attrs.update(NX_class="NXdata", signal=name, axes=["y", "x"], y_indices=0, x_indices=1)
    group["title"] = title
    for axis, values in zip("yx", axes, strict=True):
        stored = group.create_dataset(axis, data=values, fletcher32=True)
        stored.attrs.update(units=unit, long_name=f"{axis} ({unit})")
    stored = group.create_dataset(name, data=image.astype(np.float32), fletcher32=True)
    stored.attrs["interpretation"] = "image"
    return stored


def write_view(file: Any, model: Retriever) -> None:
    """Add the lit part of the image to an open HDF5 file, with the phase as its default plot."""
    state = state_of(model)
    if not all(np.isfinite(to_host(x)).all() for x in (state.object, state.probe)):
        return  # a fit that has diverged has nothing to show
    view, _ = prepared_view(model, remove_ramp=refines_probe(model))
    view = view.cut(box_around(view.lit))
    wave = view.wave
    binning = min(-(-max(wave.shape) // MOST_PIXELS), *wave.shape)
    lit = binned(view.lit, binning) > 0
    if not lit.any():
        return
    magnitude = binned(np.abs(wave), binning)
    phase, done = for_display(binned(wave, binning), lit, unwrap=True)
    axes, unit = _axes(view, binning)
    binning_note = [f"binned by {binning}"] * (binning > 1)
    about_phase = ["Phase (rad)", *["ramp removed"] * refines_probe(model), *done, *binning_note]

    file.attrs["default"] = "entry"
    entry = file.create_group("entry")
    entry.attrs.update(NX_class="NXentry", default="phase")
    entry["program_name"] = "magpie_est"
    plots = {
        "phase": (phase, "rad", about_phase),
        "magnitude": (magnitude, "", ["Magnitude", *binning_note]),
    }
    for name, (image, own_unit, words) in plots.items():
        shown = np.where(lit, image, np.nan)  # the rest is only the fit's start
        stored = _write_plot(entry, name, shown, axes, unit, ", ".join(words))
        stored.attrs.update(units=own_unit, long_name=words[0])
