"""`magpie reconstruct` and `magpie info` for the files of an LED microscope."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from .. import fourier
from ..fourier.files import export_tiff, holds_result
from ..fourier.stack import tilts
from ..io.files import claimed
from ..report import Report
from . import log
from .leftovers import Leftovers
from .messages import plain
from .outputs import choose_outputs, save_picture
from .parser import OPTIONS

OPTICS = {"distance": "led_distance", "wavelength": "wavelength", "pixel_size": "pixel_size"}
UNDERSTOOD = {
    *("output", "overwrite", "tiff", "json", "strict", "quiet"),
    *("n_jobs", "n_workers", "random_state", *OPTICS),
}


def _load(path: Path, options: argparse.Namespace) -> fourier.ImageStack:
    """The file's stack. An option that would have no effect is refused."""
    values = vars(options)
    refused = [
        f"--{name.replace('_', '-')}"
        for name, settings in OPTIONS.items()
        if name in values and name not in UNDERSTOOD and values[name] != settings.get("default")
    ]
    if refused:
        raise ValueError(
            f"{path} holds Fourier ptychography, which has no use for {', '.join(refused)}. "
            "Leave that out."
        )
    return fourier.load_stack(path, **{ours: values[flag] for flag, ours in OPTICS.items()})


def reconstruct(path: Path, destination: Path, options: argparse.Namespace) -> Report:
    """Write the result and its picture, and say the report."""
    stack = _load(path, options)
    with claimed(destination):
        outputs = choose_outputs(destination, options)
        leftovers = Leftovers(outputs, options)
        result = fourier.reconstruct(
            stack, n_jobs=options.n_jobs, random_state=options.random_state or 0
        )
        fourier.save_result(result, outputs.result, overwrite=True)
        leftovers.settle(result)
        log.info(str(result.report_))
        figure = fourier.plot_summary(result, title=plain(path.name))
        save_picture(figure, outputs.png, "magpie_est", pil_kwargs={"compress_level": 3})
        if outputs.tiff:
            export_tiff(result, outputs.tiff)
        log.info(f"Wrote {', '.join(str(path) for path in outputs if path)}")
    return result.report_


def describe(path: Path, options: argparse.Namespace) -> Iterator[tuple[str, str]]:
    """The lines of `magpie info` for a stack or for its result."""
    if options.picture:
        raise ValueError("Fourier ptychography has no --picture. magpie reconstruct draws one.")
    if holds_result(path):
        result = fourier.load_result(path)
        height, width = result.specimen_.shape
        yield "format", "magpie_est result, of Fourier ptychography"
        yield "specimen", f"{height} x {width} pixels of {result.pixel_size_:g} m"
        for label, sentence in result.report_.lines():
            yield label.lower(), sentence
        return
    stack = _load(path, options)
    count, height, width = stack.images.shape
    angles = tilts(stack.leds, stack.led_distance)
    n_bright = (angles < stack.numerical_aperture).sum()
    yield "format", "PtyLab, Fourier ptychography"
    yield "images", f"{count} of {height} x {width}, {n_bright} in the bright field"
    yield "wavelength", f"{stack.wavelength:g} m"
    yield "pixel size", f"{stack.pixel_size:g} m"
    yield "distance", f"{stack.led_distance:g} m, from the LEDs"
    yield "aperture", f"{stack.numerical_aperture:g}, and LEDs out to {angles.max():.2g}"
