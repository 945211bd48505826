"""Hypothesis strategies that reach zeros, cancelling bins, a huge range and odd shapes."""

import numpy as np
from hypothesis import strategies as st

from magpie_est import Scan
from tests.helpers import random_complex

shapes = st.tuples(st.integers(1, 9), st.integers(1, 9))
even_shapes = shapes.map(lambda shape: (shape[0] + shape[0] % 2, shape[1] + shape[1] % 2))
generators = st.integers(0, 2**32).map(np.random.default_rng)


@st.composite
def fields(draw, shape, decades=(0, 2, 12)):
    rng = draw(generators)
    span = draw(st.sampled_from(decades))
    values = random_complex(rng, shape) * 10 ** rng.uniform(-span, span, shape)
    values += draw(st.sampled_from([0, 0, 3]))  # nearly coherent bins make the bounds tight
    values[rng.random(shape) < draw(st.sampled_from([0, 0, 0.3, 0.9]))] = 0
    if draw(st.booleans()) and shape[1] > 1:
        values[:2, 1] = -values[:2, 0]  # the first bin cancels exactly
    return values


@st.composite
def frame_problems(draw, shapes=shapes):
    """One window's (z, Q, R, u), with u positive."""
    shape = draw(shapes)
    z, probe, revised = (draw(fields(shape)) for _ in range(3))
    scale = np.abs(probe).max() ** 2 or 1.0
    return z, probe, revised, scale * 10 ** draw(generators).uniform(-6, 1, shape)


@st.composite
def scans(draw, decades=(0, 2, 6)):
    """A few overlapping frames of unrelated counts, and an object on their canvas."""
    shape, rng = draw(shapes), draw(generators)
    probe = draw(fields(shape, decades))
    probe[-1, -1] += not probe.any()
    count = draw(st.integers(1, 4))
    frames = np.abs(np.stack([draw(fields(shape, decades)) for _ in range(count)])) ** 2
    frames[0, 0, 0] += 1
    scan = Scan(
        frames,
        rng.integers(0, 4, (count, 2)),
        probe=probe,
        dc="corner",
        object_shape=(shape[0] + 3, shape[1] + 3),
    )
    return scan, draw(fields(scan.object_shape, decades))
