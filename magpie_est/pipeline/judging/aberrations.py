"""An electron probe's aberrations, in the microscopist's terms."""

from collections.abc import Sequence

import numpy as np

from ...arrays import HostArray, to_host
from ...report import EVIDENCE, Finding
from ...scan import Geometry, access
from ...state import State
from .. import limits
from ..job import Job

# Krivanek's C(n, m) delays the wave by C angle^(n+1) cos(m (azimuth - its own)) / (n+1).
ORDERS = {"C10": (1, 0), "C12": (1, 2), "C21": (2, 1), "C23": (2, 3), "C30": (3, 0)}


def coefficients(
    probe: HostArray, geometry: Geometry, names: Sequence[str]
) -> tuple[float, dict[str, complex]]:
    """The semi-angle, and each coefficient in metres, times the phase factor of m azimuths."""
    assert geometry.wavelength
    pupil = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(probe))).astype(complex)
    sides = zip(probe.shape, geometry.pixel_size, strict=True)
    down, across = (geometry.wavelength * np.fft.fftshift(np.fft.fftfreq(*x)) for x in sides)
    light = abs(pupil) ** 2
    is_bright = light > limits.BRIGHT * np.sum(light**2) / light.sum()
    angles = across + 1j * down[:, None]
    angles -= angles[is_bright].mean()
    aperture = float(np.sqrt(2 * np.average(abs(angles[is_bright]) ** 2, weights=light[is_bright])))
    w, orders = angles / aperture, [(0, 1), *(ORDERS[name] for name in names)]
    terms = np.array([abs(w) ** (n + 1 - m) * w**m / (n + 1) for n, m in orders])
    terms = np.concatenate([terms.real, terms.imag])
    # Steps of the phase between neighbours need no unwrapping.
    rows, steps = [], []
    for axis in (0, 1):
        beats = pupil * np.roll(pupil, 1, axis).conj()
        weights = np.sqrt(abs(beats)) * (is_bright & np.roll(is_bright, 1, axis))
        rows.append(((terms - np.roll(terms, 1, axis + 1)) * weights).reshape(len(terms), -1).T)
        steps.append((np.angle(beats) * weights).ravel())
    real, imag = np.linalg.lstsq(np.vstack(rows), np.concatenate(steps))[0].reshape(2, -1)
    metres = -(real + 1j * imag) * geometry.wavelength / (2 * np.pi)
    pairs = zip(names, metres[1:], strict=True)
    return aperture, {name: complex(x) / aperture ** (ORDERS[name][0] + 1) for name, x in pairs}


def _length(metres: float) -> str:
    unit, size = next(
        (x for x in (("mm", 1e-3), ("um", 1e-6)) if abs(metres) >= x[1]), ("nm", 1e-9)
    )
    return f"{metres / size:.3g} {unit}"


def measure(job: Job, state: State) -> list[Finding]:
    """The semi-angle and the aberrations of a far-field electron probe's first mode."""
    geometry = job.loaded.geometry
    if job.is_near_field or not (
        access.is_electrons(job.loaded) and geometry and geometry.pixel_size
    ):
        return []
    probe = to_host(state.probe[0, ...])
    aperture, found = coefficients(probe, geometry, list(ORDERS))
    # Higher orders trade against these two, which are far surer by themselves.
    defocus, astigmatism = coefficients(probe, geometry, ["C10", "C12"])[1].values()
    figures = {"convergence": aperture, "defocus": defocus.real, "astigmatism": abs(astigmatism)}
    for name, (_, m) in ORDERS.items():
        figures[name] = abs(found[name]) if m else found[name].real
        if m:
            figures[f"{name}_degrees"] = float(np.degrees(np.angle(found[name]) / m))
    sentence = (
        f"The probe has a semi-angle of {1e3 * aperture:.3g} mrad, a defocus of "
        f"{_length(defocus.real)}, and an astigmatism of {_length(abs(astigmatism))} at "
        f"{np.degrees(np.angle(astigmatism)) / 2:.0f} degrees."
    )
    return [Finding("aberrations", EVIDENCE, sentence, figures)]
