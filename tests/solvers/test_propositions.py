"""The statements of the paper's sections 2 and 3, on the package's own functions."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm

from magpie_est import Scan, SurrogateMM
from magpie_est.engines import Workload, make_engine
from magpie_est.engines.portable import total_light
from magpie_est.multigrid import Level, prolong, restrict, v_cycle
from magpie_est.physics.projection import descent, project
from magpie_est.physics.propagation import back_propagate, propagate
from magpie_est.scan import access
from magpie_est.solvers.mgopt import Grid, Sample, corrected_model, mg_opt
from magpie_est.solvers.surrogate import minimize_surrogate
from magpie_est.state import State
from tests import oracle
from tests.helpers import random_complex
from tests.strategies import fields, frame_problems, generators, scans, shapes

engines = st.sampled_from(["array", "compiled"])


def state_at(scan, z):
    model = {"object": z[None], "probe": scan.probe[None], "positions": scan.positions}
    return State(canvas=access.canvas(scan), **model)


def evaluate(scan, z, engine="array"):
    """The residual and its gradient."""
    state = state_at(scan, z)
    outcome = make_engine(engine, Workload(scan), state).gradient(state)
    return outcome.measures.residual, -outcome.descent[0]


def exit_waves(scan, z):
    return np.stack([scan.probe * z[w] for w in oracle.windows(scan.positions, scan.frame_shape)])


def revised_waves(scan, z):
    waves = exit_waves(scan, z)[:, None]
    correction = project(propagate(waves, None), np.sqrt(scan.frames)).correction
    return (waves + back_propagate(correction, None))[:, 0]


def surrogate(scan, z, anchor):
    return 0.5 * norm(exit_waves(scan, z) - revised_waves(scan, anchor)) ** 2


def surrogate_gradient(scan, z, anchor):
    gradient, errors = np.zeros_like(z), exit_waves(scan, z) - revised_waves(scan, anchor)
    for window, error in zip(oracle.windows(scan.positions, scan.frame_shape), errors, strict=True):
        gradient[window] += scan.probe.conj() * error
    return gradient


def light_of(scan):
    return total_light(state_at(scan, np.ones(scan.object_shape, complex)), 2**20)


def energy(scan, *objects):
    """The size of the terms whose difference the residual is."""
    return scan.frames.sum() + sum(norm(exit_waves(scan, z)) ** 2 for z in objects)


def is_smooth_at(scan, z):
    spectrum = abs(np.fft.fft2(exit_waves(scan, z)))
    return spectrum.min() > 1e-3 * spectrum.max()


@given(shapes.flatmap(lambda s: st.tuples(fields(s), fields(s), fields(s))))
def test_its_own_phase_is_the_nearest(arrays):
    x, y, d = (a[None, None] for a in arrays)
    amplitude = abs(d[0])
    other = y + project(y, amplitude).correction
    slack = 1e-14 * (abs(x) + abs(y) + amplitude)
    assert (abs(project(x, amplitude).correction) <= abs(x - other) + slack).all()


@given(scans(), engines)
def test_the_surrogate_agrees_in_value(problem, engine):
    scan, z = problem
    assert abs(evaluate(scan, z, engine)[0] - surrogate(scan, z, z)) <= 1e-12 * energy(scan, z)


@given(scans(), generators, st.sampled_from([1e-3, 0.1, 10]))
def test_the_surrogate_dominates(problem, rng, distance):
    scan, anchor = problem
    z = anchor + distance * random_complex(rng, anchor.shape)
    assert evaluate(scan, z)[0] <= surrogate(scan, z, anchor) + 1e-12 * energy(scan, z, anchor)


@given(scans())
def test_the_surrogate_agrees_in_gradient(problem):
    scan, z = problem
    difference = evaluate(scan, z)[1] - surrogate_gradient(scan, z, z)
    assert norm(difference) <= 1e-12 * norm(scan.probe) * energy(scan, z) ** 0.5


@given(scans())
def test_the_two_forms_of_the_residual_differ_by_the_number_of_pixels(problem):
    scan, z = problem
    amplitude_form = 0.5 * norm(abs(np.fft.fft2(exit_waves(scan, z))) - np.sqrt(scan.frames)) ** 2
    assert abs(evaluate(scan, z)[0] - amplitude_form / scan.probe.size) <= 1e-12 * energy(scan, z)


@given(scans(decades=(0,)), generators, engines)
def test_the_gradient_matches_finite_differences(problem, rng, engine):
    scan, z = problem
    z = z + random_complex(rng, z.shape)
    assume(is_smooth_at(scan, z))
    h = 1e-6 * random_complex(rng, z.shape)
    slope = (evaluate(scan, z + h, engine)[0] - evaluate(scan, z - h, engine)[0]) / 2
    gradient = evaluate(scan, z, engine)[1]
    assert abs(slope - np.vdot(gradient, h).real) <= 1e-5 * norm(gradient) * norm(
        h
    ) + 1e-14 * energy(scan, z)


@given(frame_problems())
def test_the_rpie_step_zeroes_the_gradient_of_its_surrogate(problem):
    z, probe, revised, u = problem
    pull = descent(probe[None], (revised - probe * z)[None])
    step = v_cycle(pull, [Level(abs(probe) ** 2, u, None)])
    gradient = probe.conj() * (probe * (z + step) - revised) + u * step
    assert (abs(gradient) <= 1e-13 * abs(probe) * (abs(probe * z) + abs(revised))).all()


@given(scans(decades=(0, 2)))
def test_the_step_minimises_the_surrogate_and_leaves_dark_pixels(problem):
    scan, z = problem
    light = light_of(scan)
    new = minimize_surrogate(z, evaluate(scan, z)[1], light)
    np.testing.assert_array_equal(new[light == 0], z[light == 0])
    assert (
        norm(surrogate_gradient(scan, new, z)) <= 1e-11 * norm(scan.probe) * energy(scan, z) ** 0.5
    )


@given(scans(), engines)
def test_monotone_descent(problem, engine):
    scan, z = problem
    model = SurrogateMM(init=z, max_iter=5, tol=0, engine=engine).fit(scan)
    values = [evaluate(scan, z)[0], *model.history_["residual"]]
    assert (np.diff(values) <= 1e-12 * energy(scan, z)).all()


@given(scans(decades=(0, 2)))
def test_the_stationarity_bound_holds_with_4L(problem):
    scan, z = problem
    light, (first, gradient) = light_of(scan), evaluate(scan, z)
    constant, squares, slack = 4 * 0.5 * light.max(), 0.0, 1e-12 * energy(scan, z)
    for _ in range(5):
        squares += norm(gradient) ** 2
        z = minimize_surrogate(z, gradient, light)
        value, gradient = evaluate(scan, z)
        # The telescoped form. It also gives stationarity: no fall means no gradient.
        assert squares / constant <= first - value + slack


def test_the_stationarity_bound_as_printed_is_false():
    scan = Scan(np.full((1, 2, 2), 4.0), [[0, 0]], probe=np.ones((2, 2)), dc="corner")
    value, gradient = evaluate(scan, random_complex(np.random.default_rng(0), (2, 2)))
    assert norm(gradient) ** 2 / (0.5 * light_of(scan).max()) == pytest.approx(4 * value)


@given(scans(), generators)
def test_mgopt_is_coherent_to_first_order(problem, rng):
    scan, z = problem
    value, gradient = evaluate(scan, z)
    light = restrict(light_of(scan))
    model, start = corrected_model(Sample(z, value, gradient), light)
    scale = norm(light * start) + norm(gradient)
    np.testing.assert_array_equal(start, restrict(z))
    assert norm(model(start).gradient - restrict(gradient)) <= 1e-13 * scale
    # The model is quadratic, so a central difference of any size is exact.
    h = random_complex(rng, start.shape) * (norm(start) + 1)
    slope = (model(start + h).value - model(start - h).value) / 2
    assert abs(slope - np.vdot(restrict(gradient), h).real) <= 1e-12 * norm(h) * (
        scale + light.max() * norm(h)
    )


@given(scans(decades=(0, 2)), st.sampled_from([(1, 0), (0, 1), (2, 1)]))
def test_an_mgopt_cycle_descends(problem, smoothing):
    scan, z = problem
    grids = [Grid(light := light_of(scan), light)]
    for _ in range(3):
        grids.append(Grid(*map(restrict, grids[-1])))
    tried = []

    def objective(x):
        tried.append(Sample(x, *evaluate(scan, x)))
        return tried[-1]

    after = mg_opt(objective, objective(z), grids, *smoothing)
    assert after.value <= tried[0].value + 1e-12 * energy(scan, z)
    before, trial = tried[smoothing[0]], tried[smoothing[0] + 1]
    correction = trial.z - before.z
    assert np.allclose(
        correction, prolong(correction[::2, ::2], z.shape), atol=1e-9 * abs(before.z).max()
    )
    slack = 1e-9 * norm(scan.probe) * energy(scan, z) ** 0.5 * (norm(correction) + norm(before.z))
    assert np.vdot(before.gradient, correction).real <= slack
