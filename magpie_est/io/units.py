"""Units that files name."""

import unicodedata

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
