"""The statements of the paper's section 4 and its appendix, on the package's own functions."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from magpie_est import multigrid as mg
from magpie_est.physics.projection import descent
from tests.strategies import even_shapes, fields, frame_problems, shapes

SLACK = 1 + 1e-9


@st.composite
def fine_and_coarse(draw, shapes=shapes):
    height, width = draw(shapes)
    coarse = ((height + 1) // 2, (width + 1) // 2)
    return draw(fields((height, width))), draw(fields(coarse)), draw(fields(coarse))


def gradient(z, probe, revised):
    return -descent(probe[None], (revised - probe * z)[None])


def levels_of(probe, u, depth=1):
    return mg.build_levels(np.abs(probe) ** 2, u, depth, probe)


def coarse_step(g, probe, u):
    """The coarse grid's own update, for the fine gradient `g`."""
    fine, coarse = levels_of(probe, u)
    return mg.v_cycle(fine.restrict(-g), [coarse])


def rounding(z, probe, revised):
    """What cancellation may cost in ``Q z - R``."""
    return 1e-13 * (np.abs(probe * z) + np.abs(revised))


@given(fine_and_coarse())
def test_restriction_commutes_with_a_coarse_factor(arrays):
    a, b, _ = arrays
    difference = b * mg.restrict(a) - mg.restrict(mg.prolong(b, a.shape) * a)
    assert (abs(difference) <= 1e-14 * abs(b) * mg.restrict(abs(a))).all()


@given(fine_and_coarse())
def test_restriction_undoes_prolongation(arrays):
    assert_allclose(mg.restrict(mg.prolong(arrays[1])), arrays[1], rtol=1e-15)


@given(fine_and_coarse(), st.sampled_from([np.abs, np.conj, np.sign, lambda x: x * x + 1]))
def test_prolongation_commutes_with_unary_functions(arrays, f):
    a, b, _ = arrays
    assert_allclose(f(mg.prolong(b, a.shape)), mg.prolong(f(b), a.shape), rtol=1e-14)


@given(fine_and_coarse(), st.sampled_from([np.multiply, lambda x, y: x / (1 + abs(y))]))
def test_prolongation_commutes_with_binary_functions(arrays, g):
    _, b, c = arrays
    assert_allclose(g(mg.prolong(b), mg.prolong(c)), mg.prolong(g(b, c)), rtol=1e-14)


@given(even_shapes)
def test_operator_norms(shape):
    size = shape[0] * shape[1]
    down = mg.restrict(np.eye(size).reshape(size, *shape)).reshape(size, -1).T
    basis = np.eye(size // 4).reshape(-1, shape[0] // 2, shape[1] // 2)
    up = mg.prolong(basis).reshape(size // 4, -1).T
    norms = [norm(down, 2), norm(up, 2), norm(down, np.inf), norm(up, np.inf)]
    assert_allclose(norms, [0.5, 2, 1, 1])


@given(fine_and_coarse())
def test_prolongation_is_four_times_the_adjoint_of_restriction(arrays):
    a, b, _ = arrays
    difference = np.vdot(mg.prolong(b, a.shape), a) - 4 * np.vdot(b, mg.restrict(a))
    assert abs(difference) <= 1e-13 * np.vdot(abs(b), mg.restrict(abs(a)))


@given(shapes.flatmap(fields))
def test_weights_are_bounded_by_4_4_and_1(probe):
    assert abs(mg.object_weight(probe)).max() <= 4 * SLACK
    assert abs(mg.wave_weight(probe)).max() <= 4 * SLACK
    assert abs(mg.regularization_weight(probe)).max() <= SLACK


@given(even_shapes.flatmap(fields))
def test_object_weight_averages_to_one(probe):
    assert_allclose(mg.restrict(mg.object_weight(probe)), 1)


@given(shapes.flatmap(fields))
@example(np.array([[3, 1], [1, 1]], complex))
def test_wave_weight_is_bounded_by_three_halves(probe):
    assert abs(mg.wave_weight(probe)).max() <= 1.5 * SLACK


def test_the_bounds_are_sharp():
    assert mg.wave_weight(np.array([[3, 1], [1, 1]], complex))[0, 0] == pytest.approx(1.5)
    assert mg.object_weight(np.array([[1, 0], [0, 0]], complex))[0, 0] == 4
    assert mg.regularization_weight(np.ones((2, 2), complex)) == 1


@given(frame_problems())
def test_consistency_of_the_objective(problem):
    z, probe, revised, _ = problem
    z_h, probe_h, revised_h, _ = mg.coarsen(*problem)
    bound = 0.5 * abs(mg.wave_weight(probe)).max() * norm(probe * z - revised)
    assert norm(probe_h * z_h - revised_h) <= bound * SLACK + norm(rounding(z, probe, revised))


@given(frame_problems())
def test_consistency_of_the_gradient(problem):
    z, probe, revised, _ = problem
    bound = 0.5 * mg.regularization_weight(probe).max() * norm(gradient(z, probe, revised))
    coarse = gradient(*mg.coarsen(*problem)[:3])
    assert norm(coarse) <= bound * SLACK + norm(probe * rounding(z, probe, revised))


@given(frame_problems())
def test_a_fine_minimiser_stays_one_on_the_coarse_grid(problem):
    z, probe, _, u = problem
    z_h, probe_h, revised_h, _ = mg.coarsen(z, probe, probe * z, u)
    assert_allclose(probe_h * z_h, revised_h, atol=1e-13 * abs(probe * z).max(), rtol=0)


@given(frame_problems())
def test_the_coarse_step_is_a_descent_direction(problem):
    z, probe, revised, u = problem
    g = gradient(z, probe, revised)
    step = mg.prolong(coarse_step(g, probe, u), g.shape)
    slope, scale = np.vdot(g, step), np.vdot(abs(g), abs(step))
    assert slope.real <= 1e-13 * scale and abs(slope.imag) <= 1e-13 * scale


@given(frame_problems())
def test_closed_form_of_the_coarse_step(problem):
    z, probe, revised, u = problem
    z_h, probe_h, revised_h, u_h = mg.coarsen(*problem)
    step = coarse_step(gradient(z, probe, revised), probe, u)
    # The proximal step's optimality condition, multiplied out so that zeros need no care.
    defect = (u_h + abs(probe_h) ** 2) * step + gradient(z_h, probe_h, revised_h)
    assert (abs(defect) <= 10 * mg.restrict(abs(probe) * rounding(z, probe, revised))).all()


@given(frame_problems(even_shapes))
def test_regularisation_transfer_bounds_the_coarse_step_by_the_fine_one(problem):
    _, probe, _, u = problem
    ones = np.ones(probe.shape, complex)  # the unit gradient with the largest steps
    fine = mg.restrict(mg.v_cycle(ones, levels_of(probe, u, 0)))
    assert (abs(coarse_step(ones, probe, u)) <= abs(fine) * SLACK).all()


@given(frame_problems(even_shapes))
def test_regularisation_transfer_is_an_equality_for_a_constant_denominator(problem):
    probe = problem[1]
    u = mg.rpie_regularization(abs(probe) ** 2, 1.0) + 1
    ones = np.ones(probe.shape, complex)
    fine = mg.restrict(mg.v_cycle(ones, levels_of(probe, u, 0)))
    assert_allclose(abs(coarse_step(ones, probe, u)), abs(fine), rtol=1e-9)


def test_regularisation_transfer_as_printed_is_false():
    probe, ones = np.ones((2, 2), complex), np.ones((2, 2), complex)
    u = np.array([[0.0, 0], [3, 3]])
    assert abs(coarse_step(ones, probe, u)) == pytest.approx(0.4)
    assert mg.restrict(mg.v_cycle(ones, levels_of(probe, u, 0))) == pytest.approx(0.625)


@given(frame_problems(), st.booleans())
def test_the_cycle_is_finite_for_any_probe(problem, unregularised):
    z, probe, revised, u = problem
    levels = levels_of(probe, u * (not unregularised), mg.max_levels(probe.shape))
    assert_array_equal(levels[-1].intensity.shape, (1, 1))
    assert np.isfinite(mg.v_cycle(-gradient(z, probe, revised), levels)).all()
