import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from magpie_est import MAGPIE, ForwardModel, Geometry, metrics
from magpie_est.arrays import to_host
from tests import oracle
from tests.helpers import NEAR_FIELD, assert_close, random_complex, rebuilt, small_scan

ENGINES = pytest.mark.parametrize("engine", ["compiled", "array"])


def awkward(geometry=None, **changes):
    """A scan with masks, modes and fractional positions, and an image that is far from its own."""
    scan, _ = small_scan((12, 16), (3, 4), jitter=1, modes=2, double=True, geometry=geometry)
    rng = np.random.default_rng(0)
    scan = rebuilt(scan, valid=rng.random(scan.shape) > 0.2, **changes)
    return scan, 1 + 0.3 * random_complex(rng, scan.object_shape)


@ENGINES
def test_it_gives_the_papers_residual_and_gradient(engine):
    scan, truth = small_scan(double=True)
    image, forward = truth.conj().astype(complex), ForwardModel(scan, engine=engine)
    loss, gradient, _ = oracle.residual_gradient_criterion(
        image, scan.probe, scan.frames, scan.positions
    )
    assert forward.loss(image) == pytest.approx(loss)
    assert_close(forward.gradient(image), gradient, 1e-12)
    assert_close(forward.predict(truth), scan.frames, 1e-12)


@ENGINES
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"saturation": 300.0},
        {"geometry": NEAR_FIELD},
        {"geometry": Geometry(point_spread=0.7)},
        {"geometry": Geometry(oversampling=2)},
    ],
    ids=["plain", "saturated", "near field", "blurred", "oversampled"],
)
def test_the_gradient_agrees_with_finite_differences(engine, changes):
    is_simulated = changes.get("geometry") is NEAR_FIELD
    scan, _ = awkward(NEAR_FIELD) if is_simulated else awkward()
    forward = ForwardModel(rebuilt(scan, **changes), engine=engine)
    start, step = random_complex(np.random.default_rng(1), (2, *forward.object_shape))
    image, length = 1 + 0.3 * start, 1e-6
    rise = forward.loss(image + length * step) - forward.loss(image - length * step)
    slope = np.vdot(forward.gradient(image), step).real
    assert slope == pytest.approx(rise / (2 * length), rel=1e-6)
    assert forward.predict(image, scan.probe).shape == scan.shape


def test_the_gradient_agrees_with_automatic_differentiation():
    jax = pytest.importorskip("jax")
    jnp, (scan, image) = jax.numpy, awkward()
    corners = np.floor(scan.positions + 0.5)
    frequencies = np.stack(np.meshgrid(*map(np.fft.fftfreq, scan.frame_shape), indexing="ij"), -1)
    ramps = np.exp(-2j * np.pi * np.einsum("hwa,ka->khw", frequencies, scan.positions - corners))
    probes = np.fft.ifft2(np.fft.fft2(scan.probe) * ramps[:, None])

    def loss(z):
        windows = jnp.stack([z[w] for w in oracle.windows(corners, scan.frame_shape)])
        amplitudes = jnp.linalg.norm(jnp.fft.fft2(probes * windows[:, None]), axis=1)
        errors = scan.valid * (amplitudes - np.sqrt(scan.frames))
        return 0.5 * jnp.sum(errors**2) / scan.frames[0].size

    value, derivative = jax.jit(jax.value_and_grad(loss))(image)  # in single precision, by default
    for engine in ("compiled", "array"):
        forward = ForwardModel(scan, engine=engine)
        assert forward.loss(image) == pytest.approx(float(value), rel=1e-4)
        assert_close(forward.gradient(image), np.conj(derivative), 1e-4)  # JAX's is the conjugate


def test_it_agrees_with_a_fitted_estimator_in_every_library(xp):
    scan, _ = awkward()
    scan = xp.scan(rebuilt(scan, frames=np.fft.fftshift(scan.frames, (1, 2)), dc="center"))
    model, forward = MAGPIE(max_iter=1, tol=0, refine_probe=True).fit(scan), ForwardModel(scan)
    fitted = model.reconstruction_, model.probe_
    assert forward.loss(*fitted) == pytest.approx(metrics.residual(model, scan))
    assert_close(forward.predict(*fitted), model.predict(scan), 1e-10)
    gradient = forward.gradient(*fitted)
    assert type(gradient) is type(scan.probe) and gradient.device == scan.probe.device
    assert forward.loss(to_host(fitted[0])) != pytest.approx(forward.loss(*fitted))
    assert forward.object_shape == gradient.shape


def test_one_call_leaves_nothing_to_the_next():
    scan, image = awkward()
    forward, probe, before = ForwardModel(scan, n_jobs=2), scan.probe[0].copy(), image.copy()
    first = forward.gradient(image)
    for _ in range(2):
        probe *= 2  # in place, which a cache by identity would miss
        expected = ForwardModel(scan.with_probe(probe)).gradient(image)
        assert_array_equal(forward.gradient(image, probe), expected)
    with ThreadPoolExecutor(3) as pool:
        for gradient in pool.map(forward.gradient, [image] * 6):
            assert_array_equal(gradient, first)
    assert_array_equal(pickle.loads(pickle.dumps(forward)).gradient(image), first)
    assert_array_equal(image, before)


def test_the_precision_is_double_if_the_image_or_the_probe_is():
    scan, truth = small_scan()
    forward = ForwardModel(scan)
    assert forward.gradient(truth).dtype == np.complex64
    assert forward.gradient(np.ones(truth.shape)).dtype == np.complex128
    assert forward.gradient(truth, scan.probe.astype(complex)).dtype == np.complex128


def test_mistakes_are_named():
    scan, image = awkward()
    for message, call in {
        "must be a Scan": lambda: ForwardModel(scan.frames),
        "engine must be": lambda: ForwardModel(scan, engine="gpu"),
        "There is no probe": lambda: ForwardModel(scan.with_probe(None)).loss(image),
        "image must have the object's shape": lambda: ForwardModel(scan).loss(image.ravel()),
        "image must be finite": lambda: ForwardModel(scan).gradient(image * np.nan),
        "probe must have the frames' shape": lambda: ForwardModel(scan).predict(image, image),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
