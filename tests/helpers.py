"""Small problems, and moving them between array libraries."""

import subprocess
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytest
from array_api_compat import array_namespace, device

from magpie_est import MAGPIE, Geometry, Scan, datasets
from magpie_est.arrays import to_host
from magpie_est.estimators import fitted

NEAR_FIELD = Geometry(
    wavelength=1e-10, distance=1.0, detector_pixel=5e-5, near_field=True, focus_distance=4e-3
)
FAR_FIELD = Geometry(wavelength=1e-10, pixel_size=2e-8)


class Backend(NamedTuple):
    library: Any
    device: Any

    def array(self, x):
        xp = (
            array_namespace(self.library.zeros(1))
            if self.library.__name__ == "cupy"
            else self.library
        )
        return None if x is None else xp.asarray(np.array(x), device=self.device)

    def scan(self, scan):
        arrays = {name: self.array(getattr(scan, name)) for name in ("probe", "valid")}
        return rebuilt(scan, frames=self.array(scan.frames), **arrays)

    def owns(self, x):
        own = self.array(np.zeros(1))
        return array_namespace(x) is array_namespace(own) and device(x) == device(own)


def slow(*values):
    """Cases of a parametrised test that only `nox -s slow` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def rebuilt(scan, **changes):
    """`scan` through the constructor again, with some arguments changed."""
    names = (
        "frames",
        "positions",
        "probe",
        "valid",
        "dc",
        "object_shape",
        "geometry",
        "saturation",
    )
    own = {name: getattr(scan, name) for name in names}
    return Scan(**(own | ({} if scan.origin == (0, 0) else {"object_shape": None}) | changes))


def random_complex(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def small_probe(shape=(24, 24)):
    """A defocused beam that is lopsided, so that no symmetry hides a swapped axis."""
    probe = datasets.zone_plate(shape, defocus=4e-6 * min(shape), roughness=0.2)
    return (3 * probe * np.linspace(0.7, 1.3, shape[1])).astype(np.complex64)


def small_scan(
    shape=(24, 24), grid=(5, 6), *, jitter=0.0, modes=1, noise=0.0, geometry=None, double=False
):
    """A dense raster and its object. With `jitter`, the positions are fractional."""
    rng = np.random.default_rng(0)
    positions = datasets.raster_positions(grid, shape, 0.8) + 3
    offsets = rng.uniform(-jitter, jitter, positions.shape)
    positions += offsets if jitter else rng.integers(-1, 2, positions.shape)
    truth = datasets.photo_object(tuple(np.ceil(positions.max(axis=0) + shape + 3).astype(int)))
    truth = (0.5 + 0.5 * truth).astype(np.complex64)
    probe = small_probe(shape)
    if modes > 1:
        probe = np.stack(
            [probe * 0.4**m * np.linspace(-1, 1, shape[0])[:, None] ** m for m in range(modes)]
        )
    probe = probe.astype(np.complex128 if double else np.complex64)
    scan = datasets.simulate(
        truth, probe, positions, noise=noise, geometry=geometry, random_state=0
    )
    return scan, truth


def assert_close(actual, expected, tolerance):
    """To within `tolerance` of the largest expected magnitude."""
    actual, expected = to_host(actual), to_host(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, 0, tolerance * np.abs(expected).max(), False)


def assert_same_bits(first, second):
    for name in ("reconstruction_", "probe_", "positions_"):
        np.testing.assert_array_equal(to_host(getattr(first, name)), to_host(getattr(second, name)))


def run_python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=300,
        **options,
    )


def holding(image, scan):
    """A fitted estimator whose image is this one, on the scan's canvas."""
    model = MAGPIE(init=image.astype(np.complex64))
    state = fitted.first_state(model, scan)
    fitted.restore(model, replace(state, object=model.init[None]), {}, True)
    return model
