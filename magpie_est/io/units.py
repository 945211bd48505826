"""Units that files name."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import constants

from .files import FileError

PIXELS = "px"
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "a": 1e-10, "pm": 1e-12}
_SPELLINGS = {
    **{"meter": "m", "metre": "m", "micron": "um", "μm": "um", "å": "a", "angstrom": "a"},
    **{
        prefix + word: short
        for prefix, short in (("milli", "mm"), ("micro", "um"), ("nano", "nm"))
        for word in ("meter", "metre")
    },
    **dict.fromkeys(("pixel", "pix"), PIXELS),
}
_JOULES = {"j": 1.0, "joule": 1.0, "joules": 1.0, "ev": constants.e, "kev": 1e3 * constants.e}


def length_unit(text: str) -> str | None:
    """The short name of a unit of length, or None if `text` is none."""
    word = unicodedata.normalize("NFKC", text).strip().lower()
    word = _SPELLINGS.get(word.removesuffix("s"), word)
    return word if word in _METRES or word == PIXELS else None


def metres_per(unit: str) -> float:
    if (short := length_unit(unit)) not in _METRES:
        raise FileError(f"{unit!r} is no unit of length. Use px, m, mm, um, nm or angstrom.")
    return _METRES[short]


def photon_wavelength(energy: float | None, unit: str) -> float | None:
    """In metres. Files store an unknown energy as 0."""
    if not energy:
        return None
    if unit.strip().lower() not in _JOULES:
        raise FileError(f"{unit!r} is no unit of energy. Use J, eV or keV.")
    return constants.h * constants.c / (energy * _JOULES[unit.strip().lower()])


def inverse_metres_per(unit: str) -> float | None:
    """For a unit such as "1/nm" or "A^-1"; None for any other."""
    text = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"[\s${}^]", "", text)
    match = re.fullmatch(r"1/(.+)|(.+)-1", text)
    short = length_unit(match[1] or match[2]) if match else None
    return 1 / _METRES[short] if short in _METRES else None


# The largest or least value that is usual, and the unit that a value beyond it is likely to be in.
_USUAL = {
    "wavelength": (0, 2e-5, "metres", "nanometres or angstroms"),
    "energy": (60, 1e6, "eV", "keV"),
    "voltage": (1e3, 1e7, "volts", "kV"),
    "distance": (0, 40, "metres", "millimetres"),
    "focus_distance": (0, 1, "metres", "millimetres"),
    "detector_pixel": (0, 1e-2, "metres", "micrometres or millimetres"),
    "pixel_size": (0, 1e-3, "metres", "nanometres or micrometres"),
    "scan_step": (0, 5e-3, "metres", "nanometres or micrometres"),
}


def step_unit(values: Mapping[str, Any]) -> str | None:
    """`position_unit`, if it is that of `scan_step`. A step that is usual in metres is in them."""
    step, largest_in_metres = np.ravel(values.get("scan_step", 0)), _USUAL["scan_step"][1]
    is_large = step.dtype.kind in "iuf" and (step > largest_in_metres).any()
    return values.get("position_unit") if is_large else None


def queries(values: Mapping[str, Any]) -> list[str]:
    """A question for each value that looks as if it were in another unit."""
    found = []
    for name, (least, most, unit, likely) in _USUAL.items():
        if name == "scan_step" and step_unit(values):
            continue
        sizes = np.ravel(values.get(name, 0))
        if sizes.dtype.kind in "iuf" and ((sizes > most) | ((sizes > 0) & (sizes < least))).any():
            found.append(f"{name} is {sizes.max():g}, which is taken in {unit}. Is it in {likely}?")
    return found
