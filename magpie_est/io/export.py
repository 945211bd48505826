"""The reconstruction as images that other programs open."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray, on_their_device, to_host
from ..estimators.fitted import state_of
from ..metrics import lit_area, remove_phase_ramp
from ..phase import unwrapped
from ..report import ImageWarning
from .files import StrPath, writing


def _write(
    model: Any, path: StrPath, waves: HostArray, phases: Any, overwrite: bool, **metadata: Any
) -> None:
    """A magnitude and a phase for each of `waves`."""
    import tifffile

    channels = np.stack([np.abs(waves), phases], axis=1).astype(np.float32)
    metadata |= {"axes": "ZCYX", "mode": "grayscale", "Labels": ["magnitude", "phase"] * len(waves)}
    if len(waves) == 1:
        channels, metadata["axes"] = channels[0], "CYX"
    resolution = None
    if pitch := model.geometry_ and model.geometry_.pixel_size:
        metadata["unit"], resolution = "nm", (1e-9 / pitch[1], 1e-9 / pitch[0])
    with writing(Path(path), overwrite=overwrite) as temporary:
        tifffile.imwrite(temporary, channels, imagej=True, resolution=resolution, metadata=metadata)


@on_their_device
def export_tiff(
    model: Any,
    path: StrPath,
    *,
    remove_ramp: bool = False,
    unwrap: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the magnitude and the phase as two float32 channels, with the pixel size for ImageJ.

    A thick sample gives a stack with both channels for each slice.

    Parameters
    ----------
    model : fitted estimator
    path : path
    remove_ramp : bool, default False
        Apply `magpie_est.metrics.remove_phase_ramp` first.
    unwrap : bool, default False
        Add whole turns to the phase, so that it has no jumps.
    overwrite : bool, default False

    Warns
    -----
    ImageWarning
        If the phase is too rough to be unwrapped safely.
    """
    state = state_of(model)
    layers, lit = to_host(state.object), lit_area(model) if remove_ramp or unwrap else np.ones(0)
    if remove_ramp:
        layers = np.array([remove_phase_ramp(layer, lit) for layer in layers])
    phases = np.angle(layers)
    if unwrap:
        whole = [unwrapped(layer, lit) for layer in layers]
        phases = np.array([layer.phase for layer in whole])
        if not (worst := max(whole, key=lambda layer: layer.tears)).is_safe:
            message = (
                f"The unwrapped phase still jumps between {worst.tears:.1%} of its pixels, so "
                "parts of it may be whole turns off. Compare it with the wrapped phase."
            )
            warnings.warn(message, ImageWarning, stacklevel=3)
    depth = {"spacing": 1e9 * float(np.mean(state.slice_spacing))} if state.slice_spacing else {}
    _write(model, path, layers, phases, overwrite, **depth)


@on_their_device
def export_probe(model: Any, path: StrPath, *, overwrite: bool = False) -> None:
    """Write the probe as `export_tiff` writes the object. Several modes give a stack."""
    modes = to_host(state_of(model).probe)
    _write(model, path, modes, np.angle(modes), overwrite)


def is_exported(path: Path) -> bool:
    """Whether this module wrote the file."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            return (file.imagej_metadata or {}).get("Labels", [])[:2] == ["magnitude", "phase"]
    except (ValueError, OSError):
        return False
