"""An electron probe's semi-angle and aberrations, with their errors, in the microscopist's terms.

The phase across the aperture is fitted with Zernike's polynomials. They are orthogonal, so their
errors are nearly independent, which those of Krivanek's coefficients are not. The latter follow
from them by a linear map.

A fitted probe's errors are smooth, so the scatter of its pixels about the fit would make them look
several times too small. They are taken instead from the polynomials of higher orders, which a lens
hardly has; one that does have them gets wider error bars. A coefficient that the data hold only
weakly also wanders as the fit goes on, so its change during the last fit counts as an error too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import HostArray, to_host
from ...estimators.trials import SIGNIFICANT
from ...report import EVIDENCE, Finding
from ...scan import Geometry, access
from ...state import State
from .. import limits
from ..job import Job

# Krivanek's C(n, m) delays the wave by C angle^(n+1) cos(m (azimuth - its own)) / (n+1).
ORDERS = {"C10": (1, 0), "C12": (1, 2), "C21": (2, 1), "C23": (2, 3), "C30": (3, 0)}
WORDS = {
    "C10": "a defocus",
    "C12": "an astigmatism",
    "C21": "a coma",
    "C23": "a threefold astigmatism",
    "C30": "a spherical aberration",
}
HIGHEST_DEGREE = 6  # of the polynomials
LEAST_DEGREE = 4  # that of spherical aberration, for an aperture of few pixels
PIXELS_PER_UNKNOWN = 2  # that the highest degree needs

# The parts of a Zernike coefficient's standard error, as found in simulations.
OVER_HIGHER_ORDERS = 1.5  # times their rms, since a fit's errors fall with the degree
LEAST_ERROR = 0.01  # radians rms
# Shares of the defocus, which trades against the scale of the positions.
SECOND_DEGREE_SHARE, HIGHER_DEGREE_SHARE = 0.02, 0.005

Polynomial = tuple[int, int]  # Zernike's radial degree, and its periods around the azimuth


class Wavefront(NamedTuple):
    """The phase across a round aperture."""

    semi_angle: float  # radians
    wavelength: float  # metres
    # Radians rms of each polynomial, times the phase factor of its periods. It is empty if the
    # aperture has too few pixels.
    zernike: dict[Polynomial, complex]


def _polynomial_of(name: str) -> Polynomial:
    """The polynomial whose highest power is this aberration."""
    order, periods = ORDERS[name]
    return order + 1, periods


def _radial_terms(polynomial: Polynomial) -> dict[int, float]:
    """The factor on each power of the radius, in the polynomial with an rms of 1."""
    degree, periods = polynomial
    norm = math.sqrt((degree + 1) * (2 if periods else 1))
    last = (degree - periods) // 2
    terms = {}
    for k in range(last + 1):
        size = math.comb(degree - k, k) * math.comb(degree - 2 * k, last - k)
        terms[degree - 2 * k] = (-1) ** k * norm * size
    return terms


def _basis(polynomials: list[Polynomial], points: HostArray) -> HostArray:
    """A row for each complex point of the unit disc: the polynomials' cosine, then sine parts."""
    radii = np.abs(points)
    columns = []
    for degree, periods in polynomials:
        terms = _radial_terms((degree, periods))
        radial = sum(factor * radii**power for power, factor in terms.items())
        columns.append(radial * np.exp(1j * periods * np.angle(points)))
    values = np.stack(columns, axis=1)
    return np.hstack([values.real, values.imag])


def _fit_phase(
    pupils: HostArray, points: HostArray, is_bright: HostArray
) -> dict[Polynomial, complex]:
    """Zernike's coefficients, from the phase's steps between pixels, which need no unwrapping.

    A step is that of the two pixels' mutual intensity, a sum over the modes. Unlike the phase of
    any one mode, it does not depend on how the fit has divided the light among them.
    """

    def n_unknowns(degree: int) -> int:
        return (degree + 1) * (degree + 2) // 2

    n_pixels = int(is_bright.sum())
    if n_pixels <= n_unknowns(LEAST_DEGREE):
        return {}
    is_large = n_pixels >= PIXELS_PER_UNKNOWN * n_unknowns(HIGHEST_DEGREE)
    degrees = range(1, (HIGHEST_DEGREE if is_large else LEAST_DEGREE) + 1)
    polynomials = [(n, periods) for n in degrees for periods in range(n % 2, n + 1, 2)]
    rows, steps = [], []
    for axis in (0, 1):
        is_pair = is_bright & np.roll(is_bright, 1, axis)
        neighbours = np.roll(pupils, 1, axis + 1)
        products = np.sum(pupils[:, is_pair] * neighbours[:, is_pair].conj(), axis=0)
        weights = np.sqrt(np.abs(products))
        here = _basis(polynomials, points[is_pair])
        before = _basis(polynomials, np.roll(points, 1, axis)[is_pair])
        rows.append(weights[:, None] * (here - before))
        steps.append(weights * np.angle(products))
    solution = np.linalg.lstsq(np.vstack(rows), np.concatenate(steps))[0]
    cosines, sines = solution.reshape(2, -1)
    return dict(zip(polynomials, (cosines + 1j * sines).tolist(), strict=True))


def wavefront(probe: HostArray, geometry: Geometry) -> Wavefront:
    """The aperture that all the probe's modes fill, and their phase across it.

    The first mode alone is dimmer towards the rim, so it would make the aperture look smaller.
    """
    assert geometry.wavelength
    shape = probe.shape[-2:]
    modes = probe.reshape(-1, *shape).astype(complex)
    pupils = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(modes, (1, 2))), (1, 2))
    light = np.sum(np.abs(pupils) ** 2, axis=0)
    is_bright = light > limits.BRIGHT * np.average(light, weights=light)

    down = np.fft.fftshift(np.fft.fftfreq(shape[0], geometry.pixel_size[0]))
    across = np.fft.fftshift(np.fft.fftfreq(shape[1], geometry.pixel_size[1]))
    angles = geometry.wavelength * (across + 1j * down[:, None])
    angles -= angles[is_bright].mean()
    mean_square = np.average(np.abs(angles[is_bright]) ** 2, weights=light[is_bright])
    semi_angle = math.sqrt(2 * mean_square)  # as for any evenly lit disc
    zernike = _fit_phase(pupils, angles / semi_angle, is_bright) if semi_angle else {}
    return Wavefront(semi_angle, geometry.wavelength, zernike)


def _zernike_error(front: Wavefront, start: Wavefront, polynomial: Polynomial) -> float:
    """The standard error of a coefficient's cosine or sine part, in radians rms."""
    named = {_polynomial_of(name) for name in ORDERS}
    higher = [key for key in front.zernike if key[0] > 1 and key not in named]
    n_parts = sum(2 if periods else 1 for _, periods in higher)
    noise = math.sqrt(sum(abs(front.zernike[key]) ** 2 for key in higher) / n_parts)
    defocus = math.hypot(abs(front.zernike[2, 0]), abs(front.zernike[2, 2]))
    share = SECOND_DEGREE_SHARE if polynomial[0] == 2 else HIGHER_DEGREE_SHARE
    value = front.zernike[polynomial]
    change = abs(value - start.zernike.get(polynomial, value))
    return math.hypot(OVER_HIGHER_ORDERS * noise, share * defocus, change, LEAST_ERROR)


def _to_krivanek(front: Wavefront, name: str, names: Sequence[str]) -> dict[Polynomial, float]:
    """The metres that a radian of each polynomial adds to `name`, in a lens with only `names`."""
    power, periods = _polynomial_of(name)
    metres_per_radian = -front.wavelength / (2 * math.pi) * power / front.semi_angle**power
    polynomials = [_polynomial_of(other) for other in names if ORDERS[other][1] == periods]
    return {key: metres_per_radian * _radial_terms(key).get(power, 0.0) for key in polynomials}


def _values(front: Wavefront, names: Sequence[str]) -> dict[str, complex]:
    values = {}
    for name in names:
        factors = _to_krivanek(front, name, names)
        values[name] = complex(sum(factor * front.zernike[key] for key, factor in factors.items()))
    return values


def _errors(front: Wavefront, start: Wavefront, names: Sequence[str]) -> dict[str, float]:
    errors = {}
    for name in names:
        factors = _to_krivanek(front, name, names)
        parts = [factor * _zernike_error(front, start, key) for key, factor in factors.items()]
        errors[name] = math.hypot(*parts)
    return errors


def coefficients(
    probe: HostArray, geometry: Geometry, names: Sequence[str]
) -> tuple[float, dict[str, complex]]:
    """The semi-angle, and each coefficient in metres, times the phase factor of m azimuths."""
    front = wavefront(probe, geometry)
    return front.semi_angle, _values(front, names)


class Aberration(NamedTuple):
    """One of Krivanek's coefficients. One that is not significant has a size of 0."""

    size: float  # metres; it has a sign only if it is round
    error: float  # its standard error
    degrees: float | None  # from the columns towards the rows; None if it is round


def significant(front: Wavefront, start: Wavefront, names: Sequence[str]) -> dict[str, Aberration]:
    """These aberrations, with those left out of the lens that their errors could explain.

    The errors are those of the lens with all of them, since what is left out may yet be there.
    """
    errors = dict.fromkeys(names, math.inf)
    kept: dict[str, complex] = {}
    if front.zernike:
        errors = _errors(front, start, names)
        values = _values(front, names)
        kept = _values(front, [x for x in names if abs(values[x]) > SIGNIFICANT * errors[x]])
    found = {}
    for name in names:
        value = kept.get(name, 0j)
        periods = ORDERS[name][1]
        if periods:
            degrees = math.degrees(np.angle(value)) / periods
            found[name] = Aberration(abs(value), errors[name], degrees)
        else:
            found[name] = Aberration(value.real, errors[name], None)
    return found


def _in_words(aberration: Aberration) -> str:
    """Such as "12.3 +/- 0.4 nm at 30 degrees", with no more digits than the error supports."""
    units = {"m": 1.0, "mm": 1e-3, "um": 1e-6}
    unit = next((name for name, metres in units.items() if abs(aberration.size) >= metres), "nm")
    size = aberration.size / units.get(unit, 1e-9)
    error = aberration.error / units.get(unit, 1e-9)
    decimals = max(-math.floor(math.log10(error / 3)), 0)  # two digits of an error under 3
    words = f"{size:.{decimals}f} +/- {error:.{decimals}f} {unit}"
    if aberration.degrees is None:
        return words
    return f"{words} at {round(aberration.degrees)} degrees"


def _sentence(front: Wavefront, aberrations: dict[str, Aberration]) -> str:
    parts = [f"a semi-angle of {1e3 * front.semi_angle:.3g} mrad"]
    parts += [f"{WORDS[name]} of {_in_words(x)}" for name, x in aberrations.items() if x.size]
    if not front.zernike:
        return f"The probe has {parts[0]}, which is too few pixels to show its aberrations."
    if len(parts) == 1:
        return f"The probe has {parts[0]}, and no significant aberration."
    return f"The probe has {', '.join(parts[:-1])}, and {parts[-1]}."


def describe(probe: HostArray, geometry: Geometry, first_probe: HostArray | None = None) -> Finding:
    """The finding of a probe's semi-angle and of its significant aberrations.

    `first_probe` is the one that its fit has started from.
    """
    front = wavefront(probe, geometry)
    start = front if first_probe is None else wavefront(first_probe, geometry)
    aberrations = significant(front, start, list(ORDERS))
    # C10 trades against C30. The distance from the best focus does not, and so is far surer.
    simple = significant(front, start, ["C10", "C12"])
    figures = {"convergence": front.semi_angle}
    named = {"defocus": simple["C10"], "astigmatism": simple["C12"]} | aberrations
    for name, aberration in named.items():
        figures[name] = aberration.size
        figures[f"{name}_error"] = aberration.error
        if name in ORDERS and aberration.degrees is not None:
            figures[f"{name}_degrees"] = aberration.degrees
    shown = aberrations if aberrations["C30"].size else aberrations | simple
    return Finding("aberrations", EVIDENCE, _sentence(front, shown), figures)


def measure(job: Job, state: State) -> list[Finding]:
    """The semi-angle and the aberrations of a far-field electron probe."""
    geometry = job.loaded.geometry
    if job.is_near_field or not access.is_electrons(job.loaded):
        return []
    if geometry is None or not geometry.pixel_size:
        return []
    return [describe(to_host(state.probe), geometry, job.record.probe)]
