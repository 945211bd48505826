"""The master files of Dectris's Eiger and Arina, whose frames lie in several data files."""

import re
from pathlib import Path

import h5py

from ...probes import electron_wavelength
from ...scan.lazy import open_hdf5
from .. import hdf5
from ..files import FileError
from ..recording import UNKNOWN_ORIENTATION, Joined, Recording, Request

DETECTOR = "entry/instrument/detector"


def _links(file: h5py.File) -> list[str]:
    for place in ("entry/data", "entry"):
        group = file.get(place)
        names = (
            sorted(n for n in group if re.fullmatch(r"data_\d{6}", n))
            if isinstance(group, h5py.Group)
            else []
        )
        if names:
            return [f"{place}/{name}" for name in names]
    return []


def matches(file: h5py.File) -> bool:
    path = Path(file.filename)
    master = re.sub(r"_data_\d{6}\.", "_master.", path.name)
    if master != path.name and "entry/data/data" in file and DETECTOR not in file:
        there = "beside it" if path.with_name(master).is_file() else "which is missing"
        raise FileError(f"this is only a part of a scan. Open its master, {master}, {there}.")
    return bool(_links(file))


def _parts(file: h5py.File, expected: int | None, *, growing: bool) -> list[h5py.Dataset]:
    parts: list[h5py.Dataset] = []
    for name in _links(file):
        count = sum(len(part) for part in parts)
        if expected and count >= expected:
            break  # a master may link to more files than the acquisition filled
        try:
            parts.append(hdf5.require(file, name))
        except (FileError, OSError):
            if growing and parts:
                break
            raise
        if int(parts[-1].attrs.get("image_nr_low", count + 1)) != count + 1:
            raise FileError(
                f"{name} does not start at frame {count + 1}. A data file is short or misnamed."
            )
    return parts


def _add_arina_scan(recording: Recording, request: Request) -> None:
    beside = request.path.with_name(request.path.name.replace("_master", ""))
    if beside != request.path and beside.is_file():
        with open_hdf5(beside) as file:
            about = getattr(file.get("STEM Metadata"), "attrs", {})
            if "NumPixelsY" in about and "NumPixelsX" in about:
                recording.grid = int(about["NumPixelsY"].item()), int(about["NumPixelsX"].item())


def read(file: h5py.File, request: Request) -> Recording:
    def detector(name: str) -> h5py.Dataset | None:
        return hdf5.find(file, f"{DETECTOR}/{name}", f"{DETECTOR}/detectorSpecific/{name}")

    images, triggers = (hdf5.number(detector(name)) for name in ("nimages", "ntrigger"))
    expected = int(images * (triggers or 1)) if images else None
    frames = Joined([hdf5.stack(x) for x in _parts(file, expected, growing=request.growing)])
    mask, pitch = (
        hdf5.read(detector("pixel_mask")),
        [hdf5.length(detector(f"{a}_pixel_size")) for a in "yx"],
    )
    centre = [hdf5.number(detector(f"beam_center_{axis}")) for axis in "yx"]
    recording = Recording(
        "Eiger",
        frames,
        valid=None if mask is None else mask == 0,
        dc="auto" if mask is None else "center",
        distance=hdf5.length(detector("detector_distance")),
        detector_pixel=None if None in pitch else pitch,
        n_expected=expected,
        caveats=[UNKNOWN_ORIENTATION],
    )
    if (
        centre[0]
        and centre[1]
        and all(0 < c < n for c, n in zip(centre, frames.shape[1:], strict=True) if c)
    ):
        recording.center = centre[0], centre[1]
    if "ARINA" in hdf5.text(detector("description")).upper():
        voltage = hdf5.number(detector("photon_energy"))  # it is the electrons'
        recording.format, recording.wavelength = "Arina", voltage and electron_wavelength(voltage)
        _add_arina_scan(recording, request)
    else:
        stored = hdf5.find(file, "entry/instrument/beam/incident_wavelength")
        recording.wavelength = hdf5.wavelength(detector("photon_energy")) or (
            stored and hdf5.length(stored, "a")
        )
    return recording
