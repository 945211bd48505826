"""The reconstruction as images that other programs open."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray, on_their_device, to_host
from ..estimators import Retriever
from ..estimators.fitted import state_of
from ..image.calibrated import Reference, on_zero_turns, prepared_view
from ..phase import unwrapped
from ..report import ImageWarning
from .files import StrPath, writing

COUNTS = "scan_counts"  # the key of the metadata that says which scan an image is of
FITTED_SHAPE = "fitted_shape"  # and of that which gives its shape before any turn or cut
SAME_VALUE = 1e-5  # relative


def _pixels_per_nanometre(model: Retriever) -> tuple[float, float] | None:
    """A TIFF file's resolution, across and down."""
    pitch = model.geometry_ and model.geometry_.pixel_size
    return (1e-9 / pitch[1], 1e-9 / pitch[0]) if pitch else None


def display_ranges(channels: HostArray) -> list[float]:
    """The least and the largest magnitude, then phase. Without them ImageJ shows both alike."""
    ranges = []
    for channel in np.moveaxis(channels, -3, 0):
        values = channel[np.isfinite(channel)]
        ranges += [float(values.min()), float(values.max())] if values.size else [0.0, 1.0]
    return ranges


def _write(
    model: Retriever, path: StrPath, channels: HostArray, overwrite: bool, **metadata: Any
) -> None:
    """Write `channels` of shape (waves, 2, height, width): each wave's magnitude and phase."""
    import tifffile

    labels = ["magnitude", "phase"] * len(channels)
    metadata |= {"axes": "ZCYX", "mode": "grayscale", "Labels": labels}
    metadata["Ranges"] = display_ranges(channels)
    metadata[COUNTS] = float(state_of(model).total_counts)
    if len(channels) == 1:
        channels, metadata["axes"] = channels[0], "CYX"
    resolution = _pixels_per_nanometre(model)
    if resolution:
        metadata["unit"] = "nm"
    with writing(Path(path), overwrite=overwrite) as temporary:
        tifffile.imwrite(temporary, channels, imagej=True, resolution=resolution, metadata=metadata)


def _shape_in_words(waves: Any) -> str:
    return " x ".join(str(n) for n in waves.shape)


def _channels(waves: HostArray, phases: HostArray) -> HostArray:
    return np.stack([np.abs(waves), phases], axis=1).astype(np.float32)


@on_their_device
def export_tiff(
    model: Retriever,
    path: StrPath,
    *,
    remove_ramp: bool = False,
    unwrap: bool = False,
    reference: Reference = None,
    scan_axes: bool = False,
    scanned_area: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the magnitude and the phase as two float32 channels, with the pixel size for ImageJ.

    A thick sample gives a stack with both channels for each slice.

    Parameters
    ----------
    model : fitted estimator
    path : path
    remove_ramp : bool, default False
        Remove the phase's ramp.
    unwrap : bool, default False
        Add whole turns to the phase, so that it has no jumps.
    reference, scan_axes, scanned_area
        As in `calibrated_image`. Each slice is levelled on the reference.
    overwrite : bool, default False

    Warns
    -----
    ImageWarning
        If the phase is too rough to be unwrapped safely.
    """
    state = state_of(model)
    view, region = prepared_view(
        model,
        reference=reference,
        remove_ramp=remove_ramp,
        scan_axes=scan_axes,
        scanned_area=scanned_area,
    )
    layers = view.slices
    phases = np.angle(layers)
    if unwrap:
        whole = [unwrapped(layer, view.lit) for layer in layers]
        phases = np.array([on_zero_turns(layer.phase, region) for layer in whole])
        if not (worst := max(whole, key=lambda layer: layer.tears)).is_safe:
            message = (
                f"The unwrapped phase still jumps between {worst.tears:.1%} of its pixels, so "
                "parts of it may be whole turns off. Compare it with the wrapped phase."
            )
            warnings.warn(message, ImageWarning, stacklevel=3)
    depth = {"spacing": 1e9 * float(np.mean(state.slice_spacing))} if state.slice_spacing else {}
    source = {FITTED_SHAPE: _shape_in_words(state.object)}
    _write(model, path, _channels(layers, phases), overwrite, **depth, **source)


@on_their_device
def export_probe(model: Retriever, path: StrPath, *, overwrite: bool = False) -> None:
    """Write the probe as `export_tiff` writes the object. Several modes give a stack."""
    modes = to_host(state_of(model).probe)
    _write(model, path, _channels(modes, np.angle(modes)), overwrite)


def is_exported(path: Path) -> bool:
    """Whether this module wrote the file."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            return (file.imagej_metadata or {}).get("Labels", [])[:2] == ["magnitude", "phase"]
    except (ValueError, OSError):
        return False


def _read(path: Path) -> tuple[HostArray, dict[str, Any], tuple[float, float]]:
    """An exported file's channels as `_write` takes them, its metadata and its resolution."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        image = file.asarray()
        channels = image.reshape(-1, 2, *image.shape[-2:])
        return channels, file.imagej_metadata or {}, file.pages.first.resolution


def is_export_of(path: Path, waves: HostArray, total_counts: float) -> bool:
    """Whether an exported file holds these waves, or held them at an earlier epoch of their fit.

    `total_counts` are those of the fit's scan. The files of earlier releases do not state theirs.
    """
    try:
        channels, metadata, _ = _read(path)
    except (ValueError, OSError):
        return False
    magnitudes = channels[:, 0]
    if metadata.get(FITTED_SHAPE, _shape_in_words(magnitudes)) != _shape_in_words(waves):
        return False
    if metadata.get(COUNTS) == total_counts:
        return True
    return magnitudes.shape == waves.shape and np.allclose(
        magnitudes, np.abs(waves), rtol=SAME_VALUE, atol=0
    )


def relabel(path: Path, model: Retriever) -> None:
    """Give an exported file the model's pixel size, if it has another. Its pixels stay."""
    wanted = _pixels_per_nanometre(model)
    channels, metadata, resolution = _read(path)
    if wanted is None or ("unit" in metadata and np.allclose(resolution, wanted, SAME_VALUE, 0)):
        return
    kept = {key: metadata[key] for key in ("spacing", FITTED_SHAPE) if key in metadata}
    _write(model, path, channels, True, **kept)
