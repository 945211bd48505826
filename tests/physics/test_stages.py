"""Slices, the noise models and the varying probe, as properties of both engines' gradients."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from magpie_est import Geometry, Scan
from magpie_est.engines import Workload, make_engine
from magpie_est.engines.batch import Frames, go_forward
from magpie_est.engines.portable import _optics, model_frames
from magpie_est.physics import variation
from magpie_est.physics.projection import Detector, intensity, project
from magpie_est.physics.propagation import back_propagate
from magpie_est.scan.canvas import Canvas
from magpie_est.state import State
from tests.helpers import random_complex
from tests.strategies import generators, shapes

engines = st.sampled_from(["array", "compiled"])


def random_state(rng, shape, n_slices):
    size = (shape[0] + 3, shape[1] + 3)
    return State(
        canvas=Canvas((0, 0), size),
        geometry=Geometry(wavelength=1, pixel_size=(1, 1.5)),
        object=random_complex(rng, (n_slices, *size)),
        probe=random_complex(rng, (2, *shape)),
        positions=rng.uniform(0, 3, (3, 2)),
        slice_spacing=rng.uniform(1, 9, n_slices - 1).tolist(),
    )


def outcome(state, frames, engine):
    scan = Scan(frames, state.positions, dc="corner", object_shape=state.canvas.shape)
    return make_engine(engine, Workload(scan), state).gradient(state)


@given(shapes, generators, st.integers(1, 4))
def test_the_way_back_through_the_slices_is_the_adjoint(shape, rng, n_slices):
    state = random_state(rng, shape, n_slices)
    tall = state.object.reshape(-1, state.canvas.shape[1])
    wave, _, slices = go_forward(tall, _optics(state), Frames(np.array([[1, 2]])))
    back = other = random_complex(rng, wave.shape)
    for _, z, _, transfer in reversed(slices):
        back = z.conj()[:, None] * back_propagate(back, transfer)
    assert_allclose(np.vdot(wave, other), np.prod(shape) * np.vdot(state.probe, back), rtol=1e-9)


@given(shapes, generators, st.integers(1, 3), engines)
def test_every_slices_gradient_matches_finite_differences(shape, rng, n_slices, engine):
    state = random_state(rng, shape, n_slices)
    state.background, frames = rng.random(shape), 10 * rng.random((3, *shape))
    state.gains, direction = np.ones(3), random_complex(rng, state.object.shape)
    ahead, behind = (
        outcome(replace(state, object=state.object + h * direction), frames, engine).measures
        for h in (1e-6, -1e-6)
    )
    slope = -np.vdot(outcome(state, frames, engine).descent, direction).real
    assert_allclose((ahead.residual - behind.residual) / 2e-6, slope, 1e-4, 1e-6 * ahead.residual)


@given(shapes, generators, st.booleans())
def test_both_noise_models_descend_their_own_objective(shape, rng, poisson):
    wave, direction = random_complex(rng, (2, 2, 2, *shape))
    gains, background = rng.uniform(0.3, 1, 2), rng.random(shape)

    def model(wave):
        return gains[:, None, None] * intensity(wave) + background

    counts, valid = model(wave) * rng.uniform(0, 9, (2, *shape)), rng.random((2, *shape)) > 0.2

    def objective(wave):
        if poisson:
            return np.sum(valid * (model(wave) - counts * np.log(model(wave)))) / 4
        return np.sum(valid * (np.sqrt(model(wave)) - np.sqrt(counts)) ** 2) / 2

    amplitude = np.where(valid, np.sqrt(counts), -1e-30)
    descent = project(wave, amplitude, None, Detector(gains, background, poisson)).correction
    change = (objective(wave + 1e-6 * direction) - objective(wave - 1e-6 * direction)) / 2e-6
    assert_allclose(change, -np.vdot(descent, direction).real, 1e-5, 1e-6)


@given(shapes, generators, engines)
def test_an_empty_last_slice_and_weights_of_zero_give_the_plain_model(shape, rng, engine):
    plain, frames = random_state(rng, shape, 1), rng.random((3, *shape))
    thick = replace(
        plain, object=np.concatenate([plain.object, plain.object**0]), slice_spacing=[4.0]
    )
    steady = replace(
        plain, variations=random_complex(rng, (2, *shape)), weights=np.zeros((3, 2), "D")
    )
    expected = outcome(plain, frames, engine)
    for state in (thick, steady):
        assert_allclose(model_frames(state, 2**20), model_frames(plain, 2**20), 1e-8, 1e-9)
        assert_allclose(outcome(state, frames, engine).descent[0], expected.descent[0], 1e-6, 1e-8)


@given(shapes, generators)
def test_sharing_out_is_the_adjoint_of_varying(shape, rng):
    basis, weights = random_complex(rng, (5, *shape)), random_complex(rng, (4, 3))
    pull = random_complex(rng, (4, 2, *shape))
    shared, _ = variation.share_out(pull, basis, weights)
    assert_allclose(np.vdot(variation.vary(basis, weights), pull), np.vdot(basis, shared), 1e-9)


def test_a_saturated_pixel_only_pulls_a_wave_up():
    wave, bounds = np.array([[[[1, 5j]]]]), np.array([[[-3.0, -3]]])
    assert_allclose(project(wave, bounds).correction.ravel(), [2, 0])
