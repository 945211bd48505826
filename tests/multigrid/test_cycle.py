import numpy as np
import pytest

from magpie_est import multigrid as mg
from tests import oracle
from tests.helpers import assert_close, random_complex


def cycle(z, probe, revised, u, depth, to=np.asarray):
    levels = mg.build_levels(to(abs(probe) ** 2), to(u), depth, to(probe))
    return mg.v_cycle(to(probe.conj() * (revised - probe * z)), levels)


@pytest.mark.parametrize("depth", range(5))
def test_the_reduced_cycle_is_the_literal_recursion(xp, depth):
    z, probe, revised, u = random_complex(np.random.default_rng(0), (4, 16, 16))
    expected = oracle.magps(z, probe, revised, abs(u), depth) - z
    assert_close(cycle(z, probe, revised, abs(u), depth, xp.array), expected, 1e-12)


def test_a_cancelling_bin_gives_the_limit():
    z, probe, revised, u = random_complex(np.random.default_rng(1), (4, 4, 4))
    probe[:2, :2] = [[1, -1], [2j, -2j]]
    nearly = probe + 1e-7
    expected = oracle.magps(z, nearly, revised, abs(u), 2) - z
    assert_close(cycle(z, probe, revised, abs(u), 2), expected, 1e-5)


def test_an_odd_shape_is_an_even_one_padded_with_zero_weight():
    z, probe, revised, u = random_complex(np.random.default_rng(2), (4, 5, 7))
    padded = [np.pad(x, [(0, 3), (0, 1)]) for x in (z, probe, revised, abs(u))]
    assert_close(cycle(z, probe, revised, abs(u), 3), cycle(*padded, 3)[:5, :7], 1e-13)


@pytest.mark.parametrize(
    ("shape", "depth"), [((128, 128), 7), ((100, 20), 7), ((1, 1), 0), ((3, 129), 8)]
)
def test_max_levels(shape, depth):
    assert mg.max_levels(shape) == depth
