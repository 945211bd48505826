import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from magpie_est import MAGPIE, Scan, arrays, datasets
from magpie_est.engines import portable, schedule
from magpie_est.metrics import magnitude_error
from tests.helpers import assert_close, slow, small_probe, small_scan
from tests.strategies import generators, shapes


def overlap(corners, first, second, window):
    return (abs(corners[first, None] - corners[second]) < window).all(axis=2)


@given(shapes, generators, st.integers(1, 60))
def test_waves_are_disjoint_and_keep_the_order_of_overlaps(window, rng, count):
    corners, order = rng.integers(0, 25, (count, 2)), rng.permutation(count)
    number = np.full(count, -1)
    for index, wave in enumerate(schedule.waves(corners, order, window)):
        number[wave] = index
    earlier, later = np.nonzero(np.triu(overlap(corners, order, order, window), 1))
    assert number.min() == 0 and (number[order[earlier]] < number[order[later]]).all()


@given(shapes, generators, st.integers(1, 300), st.integers(2, 4))
def test_lanes_cover_every_frame_and_never_overlap(window, rng, count, n_lanes):
    corners = rng.integers(0, 25, (count, 2))
    rounds = schedule.rounds(corners, rng.permutation(count), window, n_lanes, 3)
    assert sorted(k for lanes in rounds for lane in lanes for k in lane) == list(range(count))
    for lanes in rounds:
        assert not any(
            overlap(corners, a, b, window).any() for i, a in enumerate(lanes) for b in lanes[:i]
        )


def test_waves_equal_one_frame_at_a_time(xp):
    scan = xp.scan(datasets.make_scan(object_size=64, frame_size=16, random_state=0)[0])
    settings = {"engine": "array", "max_iter": 2, "tol": 0, "random_state": 0}
    waves, single = (MAGPIE(memory_budget=b, **settings).fit(scan) for b in (2**28, 1))
    assert_close(waves.reconstruction_, single.reconstruction_, 1e-5)


def test_a_minibatch_averages_where_it_overlaps(xp):
    scan, _ = small_scan(grid=(1, 1), double=True)
    thrice = Scan(
        np.repeat(scan.frames, 3, 0),
        np.repeat(scan.positions, 3, 0),
        probe=scan.probe,
        object_shape=scan.object_shape,
    )
    batched = MAGPIE(batch_size=3, max_iter=2, tol=0).fit(xp.scan(thrice))
    assert_close(
        batched.reconstruction_, MAGPIE(max_iter=2, tol=0).fit(scan).reconstruction_, 1e-10
    )


@pytest.mark.parametrize("overlap_ratio", [0.5, *slow(0.75)])
def test_minibatches_cost_little_accuracy(paper_problem, overlap_ratio):
    scan, truth = paper_problem(overlap=overlap_ratio)
    alpha = {0.5: 0.01, 0.75: 0.04}[overlap_ratio]
    sequential, batched = (
        magnitude_error(
            MAGPIE(alpha=alpha, batch_size=b, max_iter=40, tol=0, random_state=0)
            .fit(scan)
            .reconstruction_,
            truth,
        )
        for b in (None, 16)
    )
    print(f"overlap {overlap_ratio}: sequential {sequential:.1f}, batched {batched:.1f}")
    assert batched <= 1.1 * sequential


def count_per_epoch(xp, side, batch_size, **parameters):
    """Calls into the array library, and copies to the host, in one epoch of a side x side scan."""
    positions = datasets.raster_positions((side, side), (8, 8)) + 0.25
    scan = xp.scan(datasets.simulate(np.ones((80, 80)), small_probe((8, 8)), positions))
    counts, marks = np.zeros(2, int), []
    package = portable.__file__.rpartition("engines")[0]

    def count(frame, event, _):
        if event == "call" and frame.f_back and frame.f_back.f_code.co_filename.startswith(package):
            counts[0] += "array_api_strict" in frame.f_code.co_filename
            counts[1] += frame.f_code is arrays.to_host.__code__

    model = MAGPIE(
        batch_size=batch_size,
        max_iter=4,
        tol=0,
        callback=lambda _: marks.append(counts.copy()),
        **parameters,
    )
    sys.setprofile(count)
    try:
        model.fit(scan)
    finally:
        sys.setprofile(None)
    return marks[3] - marks[2]


@pytest.mark.parametrize("xp", ["strict"], indirect=True)
@pytest.mark.parametrize(
    "parameters", [{}, {"refine_probe": True, "refine_positions": True, "alpha": 1}]
)
def test_calls_grow_with_batches_and_host_copies_with_nothing(xp, parameters):
    few, more_frames, more_batches = (
        count_per_epoch(xp, *size, **parameters) for size in ((4, 8), (8, 32), (8, 8))
    )
    print(f"(calls, copies): {few}, 4x frames {more_frames}, 4x batches {more_batches}")
    assert few[0] == more_frames[0] and 3 * few[0] < more_batches[0] <= 4 * few[0]
    assert few[1] == more_frames[1] == more_batches[1] <= 1 + 4 * bool(parameters)
