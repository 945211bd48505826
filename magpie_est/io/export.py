"""The reconstruction as images that other programs open."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import on_their_device, to_host
from ..estimators.fitted import state_of
from ..metrics import lit_area, remove_phase_ramp
from .files import StrPath, writing


@on_their_device
def export_tiff(
    model: Any, path: StrPath, *, remove_ramp: bool = False, overwrite: bool = False
) -> None:
    """Write the magnitude and the phase as two float32 channels, with the pixel size for ImageJ.

    A thick sample gives a stack with both channels for each slice.

    Parameters
    ----------
    model : fitted estimator
    path : path
    remove_ramp : bool, default False
        Apply `magpie_est.metrics.remove_phase_ramp` first.
    overwrite : bool, default False
    """
    import tifffile

    state, lit = state_of(model), lit_area(model) if remove_ramp else None
    image = to_host(state.object)
    if remove_ramp:
        image = np.array([remove_phase_ramp(layer, lit) for layer in image])
    if len(image) == 1:
        image = image[0]
    metadata: dict[str, Any] = {
        "axes": "CYX" if image.ndim == 2 else "ZCYX",
        "mode": "grayscale",
        "Labels": ["magnitude", "phase"] * len(state.object),
    }
    if state.slice_spacing:
        metadata["spacing"] = 1e9 * float(np.mean(state.slice_spacing))
    resolution = None
    if pitch := model.geometry_ and model.geometry_.pixel_size:
        metadata["unit"], resolution = "nm", (1e-9 / pitch[1], 1e-9 / pitch[0])
    channels = np.stack([np.abs(image), np.angle(image)], axis=-3).astype(np.float32)
    with writing(Path(path), overwrite=overwrite) as temporary:
        tifffile.imwrite(temporary, channels, imagej=True, resolution=resolution, metadata=metadata)


def is_exported(path: Path) -> bool:
    """Whether `export_tiff` wrote this file."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            return (file.imagej_metadata or {}).get("Labels", [])[:2] == ["magnitude", "phase"]
    except (ValueError, OSError):
        return False
