"""The reconstruction as images that other programs open."""

from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import to_host
from ..metrics import lit_area, remove_phase_ramp
from .files import StrPath, writing


def export_tiff(
    model: Any, path: StrPath, *, remove_ramp: bool = False, overwrite: bool = False
) -> None:
    """Write the magnitude and the phase as two float32 channels, with the pixel size for ImageJ.

    Parameters
    ----------
    model : fitted estimator
    path : path
    remove_ramp : bool, default False
        Apply `magpie_est.metrics.remove_phase_ramp` first.
    overwrite : bool, default False
    """
    import tifffile

    image = to_host(model._fitted_state().object)
    if remove_ramp:
        image = remove_phase_ramp(image, lit_area(model))
    metadata: dict[str, Any] = {
        "axes": "CYX",
        "mode": "grayscale",
        "Labels": ["magnitude", "phase"],
    }
    resolution = None
    if pitch := model.geometry_ and model.geometry_.pixel_size:
        metadata["unit"], resolution = "nm", (1e-9 / pitch[1], 1e-9 / pitch[0])
    channels = np.stack([np.abs(image), np.angle(image)]).astype(np.float32)
    with writing(Path(path), overwrite=overwrite) as temporary:
        tifffile.imwrite(temporary, channels, imagej=True, resolution=resolution, metadata=metadata)
