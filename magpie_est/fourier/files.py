"""PtyLab's files in, and results out and in again."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..io import stored_record
from ..io.export import display_ranges
from ..io.files import FileError, StrPath, reading, shielded, writing
from ..io.results import FORMAT, FORMAT_VERSION, FOURIER, check_destination
from ..scan.lazy import open_hdf5
from ..version import __version__
from .result import Result
from .stack import ImageStack

ARRAYS = ("specimen", "pupil", "leds", "brightness")


def holds_stack(path: Path) -> bool:
    """Whether this is one of PtyLab's files of Fourier ptychography."""
    from ..io.formats import ptylab

    try:
        with open_hdf5(path) as file:
            return ptylab.matches(file) and ptylab.is_fourier(file)
    except (OSError, ValueError, RuntimeError, KeyError):  # the ordinary readers say what is wrong
        return False


def holds_result(path: Path) -> bool:
    """Whether `save_result` wrote this file."""
    try:
        with open_hdf5(path) as file:
            kind = str(file.attrs.get("format")), str(file.attrs.get("estimator"))
    except (OSError, ValueError, RuntimeError, KeyError):
        return False
    return kind == (FORMAT, FOURIER)


def load_stack(
    path: StrPath,
    *,
    led_distance: float | None = None,
    wavelength: float | None = None,
    numerical_aperture: float | None = None,
    pixel_size: float | None = None,
) -> ImageStack:
    """Read a file of Fourier ptychography in PtyLab's layout.

    Parameters
    ----------
    path : path
    led_distance, wavelength, numerical_aperture, pixel_size : float, optional
        As in `ImageStack`. They take the place of the file's.

    Returns
    -------
    ImageStack
    """
    from ..io import hdf5
    from ..io.formats import ptylab

    path = Path(path)
    with reading(path), open_hdf5(path) as file:
        if not (ptylab.matches(file) and ptylab.is_fourier(file) and "encoder" in file):
            raise FileError(
                "it lacks PtyLab's ptychogram, encoder and zled, or it has zo. For an ordinary "
                "scan use load_scan, and for another layout put the arrays into an ImageStack."
            )

        def number(name: str) -> float | None:
            return hdf5.number(hdf5.find(file, name))

        def chosen(argument: str, given: float | None, stored: float | None, names: str) -> float:
            if given is not None:
                return given
            if stored is None:
                raise FileError(
                    f"it has no {names}. Add that to the file, or give {argument} to "
                    "magpie_est.fourier.load_stack."
                )
            return stored

        camera_pixel, magnification = number("dxd"), number("magnification")
        pixel = camera_pixel / magnification if camera_pixel and magnification else None
        optics = {
            "led_distance": chosen("led_distance", led_distance, number("zled"), "zled"),
            "wavelength": chosen("wavelength", wavelength, number("wavelength"), "wavelength"),
            "numerical_aperture": chosen(
                "numerical_aperture", numerical_aperture, number("NA"), "NA"
            ),
            "pixel_size": chosen("pixel_size", pixel_size, pixel, "dxd or no magnification"),
        }
        stored_images = hdf5.read(hdf5.find(file, "ptychogram"))
        if stored_images.ndim != 3:
            raise FileError(f"its ptychogram must have three axes; it has {stored_images.ndim}.")
        images = ptylab.oriented(file, stored_images)[:]
        leds = hdf5.read(hdf5.find(file, "encoder"))
    return ImageStack(images, leds, **optics)


def save_result(result: Result, path: StrPath, *, overwrite: bool = False) -> None:
    """Write a result to one HDF5 file, which appears whole or not at all.

    Parameters
    ----------
    result : Result
    path : path
    overwrite : bool, default False
        Replace an earlier result. Any other file is never replaced.
    """
    import h5py

    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from magpie_est.fourier.reconstruct; got {type(result).__name__}. "
            "Save an estimator with magpie_est.save_result."
        )
    path = Path(path)
    check_destination(path, overwrite=overwrite)
    report_arrays, report_text = stored_record.take_apart(result.report_)
    arrays = {name: getattr(result, f"{name}_") for name in ARRAYS}
    arrays |= {f"report/{name}": array for name, array in report_arrays.items()}
    arrays["report/text"] = np.frombuffer(json.dumps(report_text).encode(), np.uint8)
    with (
        writing(path, overwrite=overwrite) as temporary,
        shielded(temporary) as stream,
        h5py.File(stream, "w", libver=("v108", "v110")) as file,
    ):
        file.attrs.update(
            format=FORMAT,
            format_version=FORMAT_VERSION,
            package_version=__version__,
            estimator=FOURIER,
            pixel_size=result.pixel_size_,
            defocus=result.defocus_,
            aberrations=np.bytes_(json.dumps(result.aberrations_)),
        )
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=bool(array.size))


def load_result(path: StrPath) -> Result:
    """Read what `save_result` wrote, or ``magpie reconstruct`` for an LED microscope's file."""
    from ..io import hdf5

    path = Path(path)
    with reading(path), open_hdf5(path) as file:
        if not holds_result(path):
            raise FileError(
                "this is no result of Fourier ptychography. Open images with load_stack, and an "
                "ordinary result with magpie_est.load_result."
            )
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise FileError(f"it has format version {version}. Upgrade magpie_est to open it.")

        def array(name: str) -> HostArray:
            return hdf5.read(file[name])

        return Result(
            specimen_=array("specimen"),
            pixel_size_=float(file.attrs["pixel_size"]),
            pupil_=array("pupil"),
            defocus_=float(file.attrs["defocus"]),
            aberrations_=json.loads(file.attrs["aberrations"]),
            leds_=array("leds"),
            brightness_=array("brightness"),
            report_=stored_record.report_from(json.loads(array("report/text").tobytes()), array),
        )


def export_tiff(result: Result, path: Path) -> None:
    """Write the specimen's magnitude and phase as `magpie_est.export_tiff` writes an object's."""
    import tifffile

    channels = np.stack([np.abs(result.specimen_), np.angle(result.specimen_)]).astype(np.float32)
    metadata: dict[str, Any] = {"axes": "CYX", "mode": "grayscale", "unit": "nm"}
    metadata |= {"Labels": ["magnitude", "phase"], "Ranges": display_ranges(channels)}
    resolution = (1e-9 / result.pixel_size_,) * 2
    with writing(path, overwrite=True) as temporary:
        tifffile.imwrite(temporary, channels, imagej=True, resolution=resolution, metadata=metadata)
